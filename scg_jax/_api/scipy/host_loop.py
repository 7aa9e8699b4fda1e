"""Drives the stages from Python, for an objective that has to be called from there.

The programs never see the objective, so every function of the same size shares them. They run in
float64, while the objective is called in the caller's thread and under the caller's settings.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._api.scipy.host_objective import HostObjective
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, uphill
from scg_jax._methods.base import Method
from scg_jax._methods.traced_rule import with_rule
from scg_jax._solver import examination, starting
from scg_jax._solver import lane as lanes
from scg_jax._solver.curvature import learning
from scg_jax._solver.curvature.measurement import (
    Asking,
    Measured,
    Measurement,
    ask_for_gradient,
    take_gradients,
)
from scg_jax._solver.curvature.plan import plan_for
from scg_jax._solver.direction.choice import direction_update_for
from scg_jax._solver.iterate import Due, PackedIterate
from scg_jax._solver.lane import Lane
from scg_jax._solver.region import Region
from scg_jax._solver.settings import Limits, Settings
from scg_jax._solver.stages import trial_point
from scg_jax._task.intake import call_for, split_rule
from scg_jax._tracing.traced import Traced

_Data = tuple[Limits, Region, Traced | None]  # the last is the user's own direction rule


class HostIterate(NamedTuple):
    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int
    status: Status


def solve(
    objective: HostObjective,
    x0: np.ndarray,
    method: Method,
    limits: Limits,
    region: Region,
    review: Callable[[HostIterate, bool], Status],
) -> HostIterate:
    """`review(visit, is_new)` sees the start, each iterate and the end, and may set the status."""
    with jax.enable_x64(True):
        call = call_for(method)
        method, rule = split_rule(method, [x0], objective.dtype, call)
        data = jax.device_put((limits, region, rule))

    def run(program: Callable[..., Any], *inputs: Any) -> Any:
        with jax.enable_x64(True):
            return program(method, data, *inputs)

    lane = run(_begin, x0, np.zeros((), objective.dtype))
    x, nit, is_probe = x0, -1, False
    while True:
        fun, jac = (objective.value(x), None) if is_probe else objective.value_and_jac(x)
        lane, question = run(_answer, lane, np.asarray(fun, objective.dtype), jac)
        is_probe, new_nit, status, due = np.asarray(question.flags).tolist()
        if due != Due.NOTHING:
            measured = None if due == Due.RESCALE else _measure(objective, run, lane)
            lane, question = run(_review, lane, measured)
            is_probe, new_nit, status, _ = np.asarray(question.flags).tolist()
        # A search always ends with the evaluation of the point that it moves to.
        if jac is not None and (new_nit > nit or status != Status.RUNNING):
            visit = HostIterate(x, fun, jac, new_nit, Status(status))
            visit = visit._replace(status=review(visit, new_nit > nit))
            if visit.status != Status.RUNNING:
                return visit
        x, nit = np.array(question.x), new_nit


def _measure(objective: HostObjective, run: Callable[..., Any], lane: Lane) -> Measured:
    """By forward differences, which take half of the gradients that central ones do."""
    jac_error = objective.jac_error  # that at the iterate, which the result is judged by
    ask = functools.partial(run, _ask_for_gradient, lane)
    measured = take_gradients(ask, lambda x: [objective.value_and_jac(np.array(x[0]))[1]])  # type: ignore[list-item]
    objective.jac_error = jac_error
    return measured


class _Question(NamedTuple):
    x: Array
    flags: Array  # whether the value alone is wanted, nit, the status, and what review is due


@dataclasses.dataclass(frozen=True)
class _Answer:
    """Stands in for the objective at the point that was asked about."""

    fun: Any
    jac: Any = None

    def value(self, x: Vector) -> Array:
        return self.fun

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        return Evaluation(self.fun, uphill(self.jac, unit), [])

    def hessian(self, x: Vector, unit: Array) -> None:
        return None


def _program(stage: Callable[..., Any]) -> Callable[..., Any]:
    """`stage(settings, start, ...)`, compiled. The start is x0 or a lane."""

    @functools.wraps(stage)
    def run(method: Method, data: _Data, start: Array | Lane, *inputs: Any) -> Any:
        limits, region, rule = data
        x = start.point.vectors.x if isinstance(start, Lane) else [start]
        method = method if rule is None else with_rule(method, rule)
        direction_update, plan = direction_update_for(method, None), plan_for(x, method, False)
        return stage(Settings(method, limits, region, direction_update, plan), start, *inputs)

    del run.__wrapped__  # or jit would check the arguments against those of the stage
    return jax.jit(run, static_argnums=0)


@_program
def _begin(settings: Settings, x0: Array, value: Array) -> Lane:
    point = PackedIterate.of(starting.start([x0], Evaluation(value, [x0], []), settings))
    return lanes.begin_search_if_probed(lanes.begin(point, settings), settings)


@_program
def _answer(
    settings: Settings, lane: Lane, fun: Array, jac: Array | None
) -> tuple[Lane, _Question]:
    if jac is None:
        return _ask(lanes.take_probe(lane, _Answer(fun), settings), settings)
    return _ask(lanes.take_trial(lane, _Answer(fun, [jac]), settings), settings)


@_program
def _review(settings: Settings, lane: Lane, measured: Measured | None) -> tuple[Lane, _Question]:
    def review(point: PackedIterate) -> PackedIterate:
        if measured is None:
            return learning.rescale(point, settings)
        measurement = _measurement(lane, settings)
        return examination.conclude(measurement, measurement.model(measured), measured.tally)

    return _ask(lanes.review(lane, review, settings), settings)


@_program
def _ask_for_gradient(settings: Settings, lane: Lane, last: Asking | None, jac: Any) -> Asking:
    return ask_for_gradient(_measurement(lane, settings), False, last, jac)


def _measurement(lane: Lane, settings: Settings) -> Measurement[Any]:
    return examination.kinds_for(settings)[-1](lane.point.evaluated(), settings)


def _ask(lane: Lane, settings: Settings) -> tuple[Lane, _Question]:
    lane = lanes.begin_search_if_probed(lane, settings)
    scalars, probing = lane.scalars, lane.probing.open()
    alpha = jnp.where(probing.active, probing.alpha, lane.search.open().alpha)
    (x,) = trial_point(lane.point.open(), settings, alpha)
    flags = (probing.active, scalars.nit, scalars.status, scalars.due)
    return lane, _Question(x, jnp.stack([flag.astype(jnp.int32) for flag in flags]))
