"""The checked options, as the stages read them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from scg_jax._core import vectors
from scg_jax._methods.base import Method
from scg_jax._solver.curvature.plan import CurvaturePlan
from scg_jax._solver.direction.plain import DirectionUpdate
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.region import Region

# It is given the iterate, max|g|, whether the solve has moved and whether it has ended.
Observer = Callable[[Iterate, Array, Array, Array], None]


class Limits(NamedTuple):
    """The options that are data to the compiled program. None means that there is no such limit."""

    gtol: Any
    maxiter: Any
    maxfev: Any


@dataclasses.dataclass(frozen=True)
class Settings:
    method: Method
    limits: Limits
    region: Region
    direction_update: DirectionUpdate
    plan: CurvaturePlan
    stop: Callable[[Iterate], Array] | None = None
    observers: tuple[Observer, ...] = ()
    pause_at: Array | None = None  # the iteration at which a slice of the solve ends

    @property
    def dot(self) -> vectors.Dot:
        return vectors.plain_dot if self.method.traits.keeps_rounding else vectors.dot
