"""One solve, with the user's functions traced, as a pytree that JAX can batch and differentiate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._constrained.penalty import Penalty
from scg_jax._constrained.rounds import Rounds
from scg_jax._core import flattening, shards
from scg_jax._core.precision import Precision
from scg_jax._core.static_tree import describe
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, Objective
from scg_jax._methods.base import Method
from scg_jax._methods.traced_rule import with_rule
from scg_jax._solver import history, loop, report, starting
from scg_jax._solver.curvature import learning
from scg_jax._solver.curvature.plan import CurvaturePlan
from scg_jax._solver.direction.choice import direction_update_for
from scg_jax._solver.iterate import PackedIterate
from scg_jax._solver.region import Region
from scg_jax._solver.settings import Limits, Settings
from scg_jax._task.implicit_options import Implicit
from scg_jax._task.observers import HostCallback, ProgressBar
from scg_jax._task.result import Result
from scg_jax._task.state import (
    ResultStructure,
    State,
    contents_of,
    is_loaded,
    public_part,
    to_iterate,
    to_state,
)
from scg_jax._tracing.traced import Traced

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A start, an objective and the options: all that a compiled solve is given."""

    start: Vector | State
    structure: ResultStructure
    objective: Objective
    region: Region
    preconditioner: Traced | None
    limits: Limits
    plan: CurvaturePlan
    stop: Traced | None
    rule: Traced | None  # the user's own direction rule
    callback: HostCallback | None
    output_shapes: tuple[Any, ...] = dataclasses.field(metadata=_STATIC)  # value, then aux
    axes: shards.Axes = dataclasses.field(metadata=_STATIC)  # along which shards' solves differ
    method: Method = dataclasses.field(metadata=_STATIC)
    progress: bool = dataclasses.field(metadata=_STATIC)
    history: bool | str = dataclasses.field(metadata=_STATIC)
    history_length: int | None = dataclasses.field(metadata=_STATIC)
    derivative: Implicit = dataclasses.field(metadata=_STATIC)
    penalty: Penalty | None = None  # for the constraints
    pause_at: Any = None  # if set, take up `start` just as it is, until this iteration

    @property
    def definition(self) -> dict[str, Any]:
        """The fields that the solution depends on."""
        return {"objective": self.objective, "region": self.region, "penalty": self.penalty}

    @property
    def variables(self) -> Vector:
        return contents_of(self.start).x if isinstance(self.start, State) else self.start

    @property
    def precision(self) -> Precision:
        return Precision.of(self.variables, self.output_shapes[0].dtype)

    @property
    def examinations_at_once(self) -> int:
        """How many solves of a batch there is room to examine together."""
        n = flattening.size(self.variables)
        return self.objective.evaluations_at_once(8 * n * (12 + 6 * n * self.plan.dense))

    @property
    def history_bytes(self) -> int:
        if self.history_length is None:
            return 0
        earlier = contents_of(self.start).history if isinstance(self.start, State) else None
        rows = max(self.history_length + 1, 0 if earlier is None else earlier.fun.shape[0])
        x = self.variables if self.history == "x" else None
        return history.bytes_in(rows, self.output_shapes[0].dtype, x)

    def history_guard(self) -> Callable[[int], None]:
        """Refuses a number of solves whose histories there is no room for. It holds no array."""
        return partial(history.require_room, self.history_bytes, self.history_length)

    def without(self, *fields: str) -> "Task":
        """For a program that does not read these, so that tasks which differ in them share it."""
        blanks: dict[str, Any] = dict.fromkeys(fields)
        if "objective" in fields and self.penalty is not None:
            blanks["penalty"] = self.penalty.without_function()
        return dataclasses.replace(self, **blanks)

    def pinned(self, x: Vector, jac: Vector) -> list[Array] | None:
        """At a solution, not 0 where a variable is masked or rests on a bound."""
        gtol = self.limits.gtol
        return self.region.pinned(x, jac, jnp.asarray(0.0 if gtol is None else gtol))

    @property
    def rounds(self) -> Rounds | None:
        return None if self.penalty is None else Rounds(self.penalty)

    def settings(self) -> Settings:
        observers = [] if self.callback is None else [self.callback.observer(self.structure)]
        if self.progress:
            observers.append(ProgressBar())
        ask = self.stop
        stop = (
            None if ask is None else lambda point: ask(public_part(to_state(point, self.structure)))
        )
        method = self.method if self.rule is None else with_rule(self.method, self.rule)
        direction_update = direction_update_for(method, self.preconditioner)
        return Settings(
            method,
            self.limits,
            self.region,
            direction_update,
            self.plan,
            stop,
            tuple(observers),
            bool(observers or ask or self.history),
            self.pause_at,
            self.rounds,
            self.objective.linearize if self.objective else None,
        )

    def first_iterate(self, reopen: bool = True) -> PackedIterate:
        settings, rounds = self.settings(), self.rounds
        if not isinstance(self.start, State):
            fun, *aux = self.output_shapes
            point = starting.start(self.start, Evaluation(fun, self.start, aux), settings)
            point = rounds.begin(point) if rounds else point
        elif self.pause_at is not None:
            return PackedIterate.of(to_iterate(self.start))
        elif is_loaded(self.start):
            point = starting.restart(to_iterate(self.start), settings)
            point = rounds.begin(point, contents_of(self.start).rows) if rounds else point
        else:
            point = starting.with_origin(to_iterate(self.start), settings.termination)
            blank = learning.prepare(point, settings.direction_update, self.plan)
            point = learning.restore_factor(point, blank)
            if describe(blank) != describe(point):  # it was made by another method
                point = (rounds or starting).reopen(blank, settings, outdated=True)
            elif reopen:
                point = (rounds or starting).reopen(point, settings)
        point = report.with_history(point, settings, self.history, self.history_length)
        return shards.vary(PackedIterate.of(point))

    def result(self, point: PackedIterate) -> Result:
        state = to_state(point, self.structure)
        return Result(state.status == Status.CONVERGED, state)

    def run(self) -> Result:
        """Solve by the nested loop."""
        return self.result(loop.run(self.first_iterate(), self.objective, self.settings()))

    def prepare(self) -> Result:
        """The state that the first slice takes up. Nothing is evaluated."""
        return self.result(self.first_iterate())

    def begin(self) -> Result:
        """Evaluate the start, and no more."""
        point = self.first_iterate()
        return self.result(
            loop.run(
                point, self.objective, self.settings(), until=lambda now: ~now.needs_evaluation
            )
        )

    def step(self) -> Result:
        point = self.first_iterate(reopen=False)
        return self.result(loop.run_one_iteration(point, self.objective, self.settings()))
