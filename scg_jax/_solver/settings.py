"""The checked options, as the stages read them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from scg_jax._methods.base import Method
from scg_jax._solver.iterate import Iterate

Observer = Callable[[Iterate, Array, Array], None]  # (iterate, whether it moved, whether it ended)


class Limits(NamedTuple):
    """The options that are data to the compiled program. None means that there is no such limit."""

    gtol: Any
    maxiter: Any
    maxfev: Any


@dataclasses.dataclass(frozen=True)
class Settings:
    method: Method
    limits: Limits
    stop: Callable[[Iterate], Array] | None = None
    observers: tuple[Observer, ...] = ()
