"""One solve, unrolled into single evaluations, for drivers that cannot nest loops.

A batch takes one probe and one trial in each pass, so that no lane waits for another's search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from scg_jax._core.branch import update_if
from scg_jax._core.packing import Packed
from scg_jax._core.status import Status
from scg_jax._core.vectors import select
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver import report, stages
from scg_jax._solver.curvature import learning
from scg_jax._solver.iterate import Due, PackedIterate, Scalars, first_true
from scg_jax._solver.search.line_search import Search
from scg_jax._solver.search.probe import Probe
from scg_jax._solver.settings import Settings


class Lane(NamedTuple):
    point: PackedIterate
    probing: Packed[Probe]
    search: Packed[Search]

    @property
    def scalars(self) -> Scalars:
        return self.point.scalars.open()

    @property
    def is_searching(self) -> Array:
        return is_live(self.scalars) & ~self.probing.open().active


def is_live(scalars: Scalars) -> Array:
    """Otherwise it has ended, or waits for a review, which is too dear for every pass."""
    return (scalars.status == Status.RUNNING) & (scalars.due == Due.NOTHING)


def begin(point: PackedIterate, settings: Settings) -> Lane:
    always = point.scalars.open().nit >= 0  # on an Explicit mesh, vmap cannot branch on a constant
    probing = stages.begin_probe(point.scalars, settings, always)
    return Lane(point, probing, stages.begin_search(point.scalars, settings, probing, ~always))


def one_pass(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    lane = begin_search_if_probed(take_probe(lane, objective, settings), settings)
    return take_trial(lane, objective, settings)


def take_probe(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    wanted = is_live(lane.scalars) & lane.probing.open().active
    probing = stages.take_probe(lane.point, objective, settings, lane.probing, wanted)
    return lane._replace(probing=probing)


def begin_search_if_probed(lane: Lane, settings: Settings) -> Lane:
    fresh = stages.begin_search(lane.point.scalars, settings, lane.probing, lane.is_searching)
    return lane._replace(search=select(lane.search.open().active, lane.search, fresh))


def take_trial(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    """It also ends the iteration if the trial ends the search."""
    (point, probed, search), searching = lane, lane.is_searching
    search, trial = stages.take_trial(point, objective, settings, probed, search, searching)
    ended = searching & ~search.open().active
    moved = stages.end_iteration(point, settings, probed, search, trial, ended)
    point = PackedIterate(select(ended, moved.vectors, point.vectors), moved.scalars)
    if settings.plan.learns:
        point = _learn(point, settings)
    return _go_on(Lane(point, probed, search), ended, settings)


def _learn(point: PackedIterate, settings: Settings) -> PackedIterate:
    """Only what learning changes goes through the branch, which would copy the rest."""

    def changing(point: PackedIterate) -> Any:
        return point.vectors.direction, point.vectors.learned, point.scalars

    def with_changed(parts: Any) -> PackedIterate:
        return PackedIterate(point.vectors._replace(direction=parts[0], learned=parts[1]), parts[2])

    def learn(parts: Any) -> Any:
        return changing(learning.learn(with_changed(parts), settings))

    return with_changed(update_if(point.scalars.open().update_due, learn, changing(point)))


def review(lane: Lane, stage: Callable[[PackedIterate], PackedIterate], settings: Settings) -> Lane:
    """Apply a part of the review, and let the lane go on if that is what it waited for."""
    reviewed = lane._replace(point=stage(lane.point))
    return _go_on(reviewed, lane.scalars.due != reviewed.scalars.due, settings)


def _go_on(lane: Lane, is_at_new_point: Array, settings: Settings) -> Lane:
    point = report.if_due(lane.point, settings)
    fresh = stages.begin_probe(point.scalars, settings, is_at_new_point)
    return Lane(point, select(is_at_new_point, fresh, lane.probing), lane.search)


def retire(lane: Lane, empty: Array) -> Lane:
    """Stop a lane that holds no task from doing any work that could hold up the others."""

    def stop(scalars: Scalars, empty: Array) -> Scalars:
        return scalars.with_status(first_true([(empty, Status.STOPPED)], scalars.status))

    return lane._replace(point=lane.point._replace(scalars=lane.point.scalars.updated(stop, empty)))
