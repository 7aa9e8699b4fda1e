"""Hops that are under way: one alone in the nested loop, or many in the lanes of a pool."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from scg_jax._batch import drivers
from scg_jax._batch.hopping import descent
from scg_jax._batch.hopping.descent import Levels, Outcome, Watch
from scg_jax._batch.schedule import SERIAL, Schedule
from scg_jax._core import shards
from scg_jax._core.packing import Packed, barrier, pack
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, Objective
from scg_jax._solver import lane as lanes
from scg_jax._solver import loop
from scg_jax._solver.iterate import PackedIterate
from scg_jax._solver.lane import Lane
from scg_jax._task.task import Task


class Hop(NamedTuple):
    solve: Any  # a PackedIterate, or in a pool a Lane
    watch: Packed[Watch]
    is_real: Array  # or else it only stands in, before the first hop or after the last

    @property
    def point(self) -> PackedIterate:
        return self.solve.point if isinstance(self.solve, Lane) else self.solve


class _AtStoredPoints(NamedTuple):
    """XLA would fuse the step and its bounds into the objective, and repeat them for every use."""

    objective: Objective

    def value(self, x: Vector) -> Array:
        return self.objective.value(barrier(x))

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        return self.objective.evaluate(barrier(x), unit)


def _objective_of(task: Task) -> Any:
    return _AtStoredPoints(task.objective) if task.penalty is None else task.objective


def begin(
    point: PackedIterate, levels: Levels, is_real: Array, task: Task, schedule: Schedule
) -> Hop:
    watch = pack(descent.first_watch(levels)._replace(is_over=~is_real), point.scalars.dtype)
    solve: Any = point
    if schedule != SERIAL:
        solve = lanes.retire(lanes.begin(point, task.settings()), ~is_real)
    return Hop(solve, watch, is_real)


def is_over(hop: Hop) -> Array:
    return hop.watch.open().is_over


def outcome(hop: Hop) -> Outcome:
    return descent.outcome(hop.point, hop.watch.open())


def descend(
    hops: Hop, taken: Array, turns: Array, task: Task, schedule: Schedule
) -> tuple[Hop, Array]:
    """Lanes take one turn. A lone hop goes on to its end, unless `taken` reaches `turns`."""
    if schedule != SERIAL:
        return _passes(hops, task, schedule.passes), taken + 1
    settings, reviews = task.settings(), task.penalty is not None

    def is_wanted(carry: tuple[Hop, Array]) -> Array:
        return ~is_over(carry[0]) & (carry[1] < turns)

    def search(carry: tuple[Hop, Array]) -> tuple[Hop, Array]:
        hop, taken = carry
        return _watched(
            hop, loop.one_search(hop.solve, _objective_of(task), settings, reviews)
        ), taken + 1

    return shards.while_loop(is_wanted, search, (hops, taken))


def _passes(hops: Hop, task: Task, count: int) -> Hop:
    def one_pass(hop: Hop) -> Hop:
        hop = _watched(hop, lanes.one_pass(hop.solve, _objective_of(task), task.settings()))
        is_running = hop.solve.scalars.status == Status.RUNNING
        return hop._replace(solve=lanes.retire(hop.solve, is_over(hop) & is_running))

    def in_each_lane(function: Callable[..., Any], *inputs: Any) -> Any:
        return jax.vmap(partial(function, task))(*inputs)

    hops = shards.fori_loop(0, count, lambda _, hops: jax.vmap(one_pass)(hops), hops)
    if task.penalty is None:
        return hops
    return jax.vmap(_watched)(hops, drivers.reviewed(in_each_lane, hops.solve, task))


def _watched(hop: Hop, solve: PackedIterate | Lane) -> Hop:
    after = hop._replace(solve=solve)
    return after._replace(watch=descent.watch(hop.point, after.point, hop.watch))
