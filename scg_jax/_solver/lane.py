"""One solve, unrolled into single evaluations, for drivers that cannot nest loops.

A batch takes one probe and one trial in each pass, so that no lane waits for another's search.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.branch import update_if
from scg_jax._core.status import Status
from scg_jax._core.vectors import select
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver import report, stages
from scg_jax._solver.curvature import learning
from scg_jax._solver.direction.advance import StepRecord
from scg_jax._solver.iterate import Due, Iterate, PackedIterate, first_true
from scg_jax._solver.search.line_search import Search
from scg_jax._solver.search.probe import Probe
from scg_jax._solver.settings import Settings


class Lane(NamedTuple):
    point: Iterate
    probing: Probe
    search: Search

    @property
    def running(self) -> Array:
        return self.point.scalars.status == Status.RUNNING

    @property
    def live(self) -> Array:
        """Otherwise it has ended, or waits for a review, which is too dear for every pass."""
        return self.running & (self.point.scalars.due == Due.NOTHING)

    @property
    def searching(self) -> Array:
        return self.live & ~self.probing.active


def begin(point: Iterate, settings: Settings) -> Lane:
    wanted = jnp.asarray(True)
    probing = stages.begin_probe(point.scalars, settings, wanted)
    stagnation = stages.begin_search(point.scalars, settings, probing, ~wanted)
    return Lane(point, probing, stagnation)


def one_pass(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    return take_trial(
        begin_search_if_probed(take_probe(lane, objective, settings), settings), objective, settings
    )


def take_probe(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    value = stages.evaluate_probe(lane.point, objective, settings, lane.probing)
    judged = stages.judge_probe(lane.point.scalars, settings, lane.probing, value)
    return lane._replace(probing=select(lane.live & lane.probing.active, judged, lane.probing))


def begin_search_if_probed(lane: Lane, settings: Settings) -> Lane:
    """Begin the search if the probes are done."""
    fresh = stages.begin_search(lane.point.scalars, settings, lane.probing, lane.searching)
    return lane._replace(search=select(lane.search.active, lane.search, fresh))


def take_trial(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    """It also ends the iteration if the trial ends the search."""
    point, probed, search = lane
    scalars = point.scalars
    trial, slopes = stages.evaluate_trial(point, objective, settings, search)
    judged = stages.judge_trial(scalars, settings, probed, search, trial.fun, slopes)
    search = select(lane.searching, judged, search)

    ended = lane.searching & ~search.active
    at_new_point, h = stages.inner_products(point, settings, search, trial)
    decided, step_record = stages.decide(scalars, settings, probed, search, at_new_point)
    moved = stages.take_step(point, settings, search, trial, h, step_record)
    new = select(ended, moved._replace(scalars=decided), point)
    if settings.plan.learns:
        new, step_record = _learn(new, step_record, settings)
    new = report.close_iteration(scalars, new, step_record, ended, settings)
    due = jnp.where(new.scalars.status == Status.RUNNING, new.scalars.due, 0)
    new = new._replace(scalars=dataclasses.replace(new.scalars, due=due))
    probing = select(ended, stages.begin_probe(new.scalars, settings, ended), probed)
    return Lane(new, probing, search)


def _learn(
    point: Iterate, step_record: StepRecord, settings: Settings
) -> tuple[Iterate, StepRecord]:
    def learn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        before = point._replace(direction=carry[0], learned=carry[1], scalars=carry[2])
        after, step_record = learning.learn(before, carry[3], settings)
        return after.direction, after.learned, after.scalars, step_record

    changing = (point.direction, point.learned, point.scalars, step_record)
    direction, learned, scalars, step_record = update_if(point.scalars.update_due, learn, changing)
    return point._replace(direction=direction, learned=learned, scalars=scalars), step_record


def review(lane: Lane, stage: Callable[[PackedIterate], PackedIterate], settings: Settings) -> Lane:
    """Apply a part of the review, and let the lane go on if that is what it waited for."""
    reviewed = stage(PackedIterate.of(lane.point)).open()
    freed = lane.point.scalars.due != reviewed.scalars.due
    probing = select(freed, stages.begin_probe(reviewed.scalars, settings, freed), lane.probing)
    return Lane(reviewed, probing, lane.search)


def retire(lane: Lane, empty: Array) -> Lane:
    """Stop a lane that holds no task from doing any work that could hold up the others."""
    scalars = lane.point.scalars
    scalars = scalars.with_status(first_true([(empty, Status.STOPPED)], scalars.status))
    return lane._replace(point=lane.point._replace(scalars=scalars))
