"""Picks the direction update that a method asks for."""

from collections.abc import Callable

from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method
from scg_jax._solver.direction.memory import LimitedMemory
from scg_jax._solver.direction.plain import DirectionUpdate
from scg_jax._solver.direction.preconditioned import Preconditioned


def direction_update_for(
    method: Method, precondition: Callable[[Vector], Vector] | None
) -> DirectionUpdate:
    if method.traits.memory:
        return LimitedMemory(method, precondition)
    return DirectionUpdate() if precondition is None else Preconditioned(precondition)
