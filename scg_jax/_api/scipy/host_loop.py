"""Drives the stages from Python, for an objective that has to be called from there.

The programs never see the objective, so every function of the same size shares them. They run in
float64, while the objective is called in the caller's thread and under the caller's settings.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._api.scipy.host_objective import HostObjective
from scg_jax._core.packing import Packed, pack
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, uphill
from scg_jax._methods.base import Method
from scg_jax._methods.traced_rule import with_rule
from scg_jax._solver import lane as lanes
from scg_jax._solver import review as reviews
from scg_jax._solver import stages
from scg_jax._solver.curvature.plan import plan_for
from scg_jax._solver.direction.choice import direction_update_for
from scg_jax._solver.lane import Lane
from scg_jax._solver.region import Region
from scg_jax._solver.settings import Limits, Settings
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
        carry = _begin(method, objective.dtype, data, x0)
    x, nit, is_probe = x0, -1, False
    while True:
        fun, jac = (objective.value(x), None) if is_probe else objective.value_and_jac(x)
        with jax.enable_x64(True):
            carry, question = _answer(method, data, carry, np.asarray(fun, objective.dtype), jac)
        is_probe, new_nit, status, wants_hessian = np.asarray(question.flags).tolist()
        if wants_hessian and jac is not None:
            hessian = objective.hessian(x, jac)
            with jax.enable_x64(True):
                carry, question = _examine(method, data, carry, hessian)
            is_probe, new_nit, status, _ = np.asarray(question.flags).tolist()
        # A search always ends with the evaluation of the point that it moves to.
        if jac is not None and (new_nit > nit or status != Status.RUNNING):
            visit = HostIterate(x, fun, jac, new_nit, Status(status))
            visit = visit._replace(status=review(visit, new_nit > nit))
            if visit.status != Status.RUNNING:
                return visit
        x, nit = np.array(question.x), new_nit


class _Question(NamedTuple):
    x: Array
    flags: Array  # whether the value alone is wanted, nit, the status, and whether the Hessian is


class _Carry(NamedTuple):
    """A lane whose scalars are packed, as a call pays for each array that it is given."""

    vectors: Lane
    scalars: Packed[Lane]

    @classmethod
    def of(cls, lane: Lane) -> "_Carry":
        vectors = jax.tree.map(lambda leaf: leaf if leaf.ndim else None, lane)
        scalars = jax.tree.map(lambda leaf: None if leaf.ndim else leaf, lane)
        return cls(vectors, pack(scalars, jnp.float64))

    def open(self) -> Lane:
        return jax.tree.map(
            lambda vector, scalar: scalar if vector is None else vector,
            self.vectors,
            self.scalars.open(),
            is_leaf=lambda leaf: leaf is None,
        )


@dataclasses.dataclass(frozen=True)
class _Answer:
    """Stands in for the objective at the point that was asked about."""

    fun: Any = None
    jac: Any = None
    matrix: Any = None

    def value(self, x: Vector) -> Array:
        return self.fun

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        return Evaluation(self.fun, uphill(self.jac, unit), [])

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector]:
        return lambda vector: uphill([self.matrix @ vector[0]], unit)


def _settings(method: Method, data: _Data, x: Vector) -> Settings:
    limits, region, rule = data
    method = method if rule is None else with_rule(method, rule)
    return Settings(
        method, limits, region, direction_update_for(method, None), plan_for(x, method, False)
    )


@partial(jax.jit, static_argnums=(0, 1))
def _begin(method: Method, dtype: np.dtype, data: _Data, x0: Array) -> _Carry:
    settings = _settings(method, data, [x0])
    point = stages.start([x0], Evaluation(jnp.zeros((), dtype), [x0], []), settings)
    return _Carry.of(lanes.begin_search_if_probed(lanes.begin(point, settings), settings))


@partial(jax.jit, static_argnums=0)
def _answer(
    method: Method, data: _Data, carry: _Carry, fun: Array, jac: Array | None
) -> tuple[_Carry, _Question]:
    settings, lane = _settings(method, data, carry.vectors.point.x), carry.open()
    if jac is None:
        return _ask(lanes.take_probe(lane, _Answer(fun), settings), settings)
    lane = lanes.take_trial(lane, _Answer(fun, [jac]), settings)
    lane = lanes.review(lane, lambda point: reviews.rescale_if_due(point, settings), settings)
    if not settings.plan.dense:
        lane = lanes.review(lane, lambda point: reviews.skip_examination(point, settings), settings)
    return _ask(lane, settings)


@partial(jax.jit, static_argnums=0)
def _examine(
    method: Method, data: _Data, carry: _Carry, hessian: Array
) -> tuple[_Carry, _Question]:
    settings, lane = _settings(method, data, carry.vectors.point.x), carry.open()
    answer = _Answer(matrix=hessian)
    lane = lanes.review(lane, lambda at: reviews.examine_if_due(at, answer, settings), settings)
    return _ask(lane, settings)


def _ask(lane: Lane, settings: Settings) -> tuple[_Carry, _Question]:
    lane = lanes.begin_search_if_probed(lane, settings)
    state, is_probe = lane.point.scalars, lane.probing.active
    alpha = jnp.where(is_probe, lane.probing.alpha, lane.search.alpha)
    (x,) = settings.region.along(lane.point, alpha)
    flags = (is_probe, state.nit, state.status, reviews.is_examination_due(state))
    return _Carry.of(lane), _Question(x, jnp.stack([flag.astype(jnp.int32) for flag in flags]))
