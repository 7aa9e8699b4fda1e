"""The checked options, as the stages read them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from scg_jax._core import vectors
from scg_jax._inputs.jacobian import Linearization
from scg_jax._inputs.objective import Evaluator
from scg_jax._methods.base import Method
from scg_jax._solver.curvature.plan import CurvaturePlan
from scg_jax._solver.direction.plain import DirectionUpdate
from scg_jax._solver.iterate import PackedIterate
from scg_jax._solver.region import Region
from scg_jax._solver.stopping.termination import Termination, termination_for

# It is given the iterate, max|g|, whether the solve has moved and whether it has ended.
Observer = Callable[[PackedIterate, Array, Array, Array], None]


class Limits(NamedTuple):
    """The options that are data to the compiled program. None means that there is no such limit."""

    gtol: Any
    maxiter: Any
    maxfev: Any


class OuterLoop(Protocol):
    """Changes the objective between rounds of one solve, as the method of multipliers does."""

    def objective_at(self, point: PackedIterate, objective: Any) -> Evaluator: ...

    def settings_at(self, point: PackedIterate, settings: "Settings") -> "Settings": ...

    def after_iteration(self, point: PackedIterate, wanted: Array) -> PackedIterate: ...

    def after_examination(self, point: PackedIterate) -> PackedIterate: ...

    def review(
        self, point: PackedIterate, objective: Any, settings: "Settings"
    ) -> PackedIterate: ...


@dataclasses.dataclass(frozen=True)
class Settings:
    method: Method
    limits: Limits
    region: Region
    direction_update: DirectionUpdate
    plan: CurvaturePlan
    stop: Callable[[PackedIterate], Array] | None = None
    observers: tuple[Observer, ...] = ()
    is_watched: bool = False  # by those, or for a history
    pause_at: Array | None = None  # the iteration at which a slice of the solve ends
    outer: OuterLoop | None = None
    linearize: Callable[[vectors.Vector], Linearization] | None = None  # the residuals, if any

    def objective_at(self, point: PackedIterate, objective: Evaluator) -> Evaluator:
        """The one that is minimised from there, given the user's."""
        return objective if self.outer is None else self.outer.objective_at(point, objective)

    @property
    def termination(self) -> Termination:
        return termination_for(self.limits.gtol, self.method)

    @property
    def tests_curvature(self) -> bool:
        """Whether a success rests on a measurement of the Hessian."""
        return self.termination.tests_curvature

    @property
    def dot(self) -> vectors.Dot:
        return vectors.plain_dot if self.method.traits.keeps_rounding else vectors.dot
