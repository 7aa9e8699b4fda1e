"""One solve, unrolled into equal passes, so that no lane of a batch waits for another's search.

A pass is at most one probe and one trial, and ends the iteration if the trial ends the search.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._solver import report, stages
from scg_jax._solver.iterate import Iterate, first_true
from scg_jax._solver.line_search import Search
from scg_jax._solver.probe import Probe
from scg_jax._status import Status
from scg_jax._task import Task
from scg_jax._vector import select


class Lane(NamedTuple):
    point: Iterate
    probing: Probe
    search: Search
    stalled: Array  # it waits for an audit, which is too dear to offer in every pass

    @property
    def running(self) -> Array:
        return self.point.scalars.status == Status.RUNNING


def begin(task: Task) -> Lane:
    point, settings, wanted = task.first_iterate(), task.settings(), jnp.asarray(True)
    probing = stages.begin_probe(point.scalars, settings, wanted)
    idle = stages.begin_search(point.scalars, settings, probing, ~wanted)
    return Lane(point, probing, idle, stalled=~wanted)


def one_pass(task: Task, lane: Lane) -> Lane:
    point, state, settings = lane.point, lane.point.scalars, task.settings()
    live = lane.running & ~lane.stalled

    value = stages.evaluate_probe(point, task.objective, lane.probing)
    judged = stages.judge_probe(state, settings, lane.probing, value)
    probed = select(live & lane.probing.active, judged, lane.probing)

    searching = live & ~probed.active
    search = select(
        lane.search.active, lane.search, stages.begin_search(state, settings, probed, searching)
    )
    trial, slope = stages.evaluate_trial(point, task.objective, search)
    search = select(
        searching, stages.judge_trial(state, settings, probed, search, trial.fun, slope), search
    )

    ended = searching & ~search.active
    measures = stages.measure(point, settings, trial)
    scalars, move, stalled = stages.decide(state, settings, probed, search, measures)
    new = select(ended, stages.take_step(point, trial, move)._replace(scalars=scalars), point)
    new = report.close_iteration(state, new, move, ended, settings)
    probing = select(ended, stages.begin_probe(new.scalars, settings, ended), probed)
    stalled = lane.stalled | (ended & stalled & (new.scalars.status == Status.RUNNING))
    return Lane(new, probing, search, stalled)


def examine(task: Task, lane: Lane) -> Lane:
    settings = task.settings()
    point = stages.examine_stall(lane.point, task.objective, settings, lane.stalled)
    probing = stages.begin_probe(point.scalars, settings, lane.stalled)
    examined = Lane(point, probing, lane.search, ~lane.stalled)
    return select(lane.stalled, examined, lane)


def retire(lane: Lane, empty: Array) -> Lane:
    """Stop a lane that holds no task from doing any work that could hold up the others."""
    state = lane.point.scalars
    status = first_true([(empty, Status.STOPPED)], state.status)
    return lane._replace(
        point=lane.point._replace(scalars=dataclasses.replace(state, status=status))
    )
