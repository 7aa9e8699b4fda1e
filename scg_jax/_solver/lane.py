"""One solve, unrolled into single evaluations, for drivers that cannot nest loops.

A batch takes one probe and one trial in each pass, so that no lane waits for another's search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._problem.objective import Evaluator
from scg_jax._solver import report, stages
from scg_jax._solver.iterate import Iterate, first_true
from scg_jax._solver.line_search import Search
from scg_jax._solver.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._status import Status
from scg_jax._vector import select


class Lane(NamedTuple):
    point: Iterate
    probing: Probe
    search: Search
    stalled: Array  # it waits for an audit, which is too dear to offer in every pass

    @property
    def running(self) -> Array:
        return self.point.scalars.status == Status.RUNNING

    @property
    def live(self) -> Array:
        return self.running & ~self.stalled

    @property
    def searching(self) -> Array:
        return self.live & ~self.probing.active


def begin(point: Iterate, settings: Settings) -> Lane:
    wanted = jnp.asarray(True)
    probing = stages.begin_probe(point.scalars, settings, wanted)
    idle = stages.begin_search(point.scalars, settings, probing, ~wanted)
    return Lane(point, probing, idle, stalled=~wanted)


def one_pass(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    return take_trial(aim(take_probe(lane, objective, settings), settings), objective, settings)


def take_probe(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    value = stages.evaluate_probe(lane.point, objective, settings, lane.probing)
    judged = stages.judge_probe(lane.point.scalars, settings, lane.probing, value)
    return lane._replace(probing=select(lane.live & lane.probing.active, judged, lane.probing))


def aim(lane: Lane, settings: Settings) -> Lane:
    """Begin the search if the probes are done."""
    fresh = stages.begin_search(lane.point.scalars, settings, lane.probing, lane.searching)
    return lane._replace(search=select(lane.search.active, lane.search, fresh))


def take_trial(lane: Lane, objective: Evaluator, settings: Settings) -> Lane:
    """It also ends the iteration if the trial ends the search."""
    point, probed, search, _ = lane
    state = point.scalars
    trial, slopes = stages.evaluate_trial(point, objective, settings, search)
    judged = stages.judge_trial(state, settings, probed, search, trial.fun, slopes)
    search = select(lane.searching, judged, search)

    ended = lane.searching & ~search.active
    measures, heading = stages.measure(point, settings, search, trial)
    scalars, move, stalled = stages.decide(state, settings, probed, search, measures)
    moved = stages.take_step(point, settings, trial, heading, move)._replace(scalars=scalars)
    new = select(ended, moved, point)
    new = report.close_iteration(state, new, move, ended, settings)
    probing = select(ended, stages.begin_probe(new.scalars, settings, ended), probed)
    stalled = lane.stalled | (ended & stalled & (new.scalars.status == Status.RUNNING))
    return Lane(new, probing, search, stalled)


def release(lane: Lane, examined: Iterate, settings: Settings) -> Lane:
    """Let a stalled lane go on from the iterate that examining it gave."""
    probing = stages.begin_probe(examined.scalars, settings, lane.stalled)
    return select(lane.stalled, Lane(examined, probing, lane.search, ~lane.stalled), lane)


def retire(lane: Lane, empty: Array) -> Lane:
    """Stop a lane that holds no task from doing any work that could hold up the others."""
    state = lane.point.scalars
    state = state.with_status(first_true([(empty, Status.STOPPED)], state.status))
    return lane._replace(point=lane.point._replace(scalars=state))
