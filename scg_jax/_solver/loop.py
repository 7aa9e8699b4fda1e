"""Drives the stages: an outer loop of iterations, with the line search nested inside."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation, Objective
from scg_jax._solver import line_search, probe, report, stall, stopping
from scg_jax._solver.advance import Move, advance
from scg_jax._solver.line_search import Outcome, Search
from scg_jax._solver.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import Pending, State, code, first_true
from scg_jax._solver.survey import survey
from scg_jax._status import Status


def start(state: State, objective: Objective, settings: Settings) -> State:
    """Evaluate a blank or reopened state."""
    return report.close_iteration(state, _survey_if_due(state, objective, settings), None, settings)


def run(state: State, objective: Objective, settings: Settings, one_step: bool = False) -> State:
    """Iterate until the state is finished, or with `one_step` until it has moved once."""

    def keep_going(carry: tuple[State, Evaluation]) -> Array:
        running = carry[0].status == Status.RUNNING
        return running & (carry[0].nit == state.nit) if one_step else running

    # Carrying the trial's buffers saves clearing them for every search.
    scratch = Evaluation(state.fun, state._gradient, state._aux)
    return jax.lax.while_loop(
        keep_going, lambda carry: _iterate(*carry, objective, settings), (state, scratch)
    )[0]


def _iterate(
    state: State, scratch: Evaluation, objective: Objective, settings: Settings
) -> tuple[State, Evaluation]:
    # Under vmap a finished lane runs this too, and must not keep the inner loops going.
    wanted = (state.status == Status.RUNNING) & (state._pending == Pending.NOTHING)
    probed = jax.lax.while_loop(
        lambda probing: probing.active,
        lambda probing: take_probe(probing, state, objective, settings),
        begin_probe(state, settings, wanted),
    )
    search, trial = jax.lax.while_loop(
        lambda carry: carry[0].active,
        lambda carry: take_trial(carry[0], probed, state, objective, settings),
        (line_search.begin(state, probed.alpha, wanted), scratch),
    )
    new, move = finish_search(state, probed, search, trial, settings)
    new = _survey_if_due(new, objective, settings)
    return report.close_iteration(state, new, move, settings), trial


def _survey_if_due(state: State, objective: Objective, settings: Settings) -> State:
    # Unlike a cond, a loop is skipped under vmap when no lane needs it, and it works in place.
    return jax.lax.while_loop(needs_survey, lambda state: survey(state, objective, settings), state)


def needs_survey(state: State) -> Array:
    return (state.status == Status.RUNNING) & (state._pending != Pending.NOTHING)


def begin_probe(state: State, settings: Settings, wanted: Array) -> Probe:
    return _within_budget(probe.begin(state, wanted), state, settings)


def take_probe(probing: Probe, state: State, objective: Objective, settings: Settings) -> Probe:
    value = objective.value(_vector.add_scaled(state._x, probing.position, state._direction))
    return _within_budget(probe.judge(probing, state, value), state, settings)


def _within_budget(probing: Probe, state: State, settings: Settings) -> Probe:
    spent = stopping.is_spent(settings, state.nfev + probing.count, reserve=2)
    return probing._replace(active=probing.active & jnp.logical_not(spent))


def take_trial(
    search: Search, probed: Probe, state: State, objective: Objective, settings: Settings
) -> tuple[Search, Evaluation]:
    trial = objective.evaluate(_vector.add_scaled(state._x, search.alpha, state._direction))
    trial = trial._replace(gradient=_vector.scale(1 / state._course.unit, trial.gradient))
    slope = _vector.dot(trial.gradient, state._direction, state._precision.dtype)
    nfev = state.nfev + probed.count + search.trials + 1
    spent = stopping.is_spent(settings, nfev, reserve=1)
    return line_search.judge(search, state, settings.method, trial.fun, slope, spent), trial


def finish_search(
    state: State, probed: Probe, search: Search, trial: Evaluation, settings: Settings
) -> tuple[State, Move]:
    """Take the search's step, and decide what must happen next."""
    safeguarded = settings.method._safeguarded
    new, move = advance(state, settings.method, search, trial)
    watch, stalled = state._watch, jnp.asarray(False)
    if safeguarded:
        watch, stalled = stall.observe(state, new, search, stopping.has_gtol(settings))
    new = dataclasses.replace(
        new,
        nfev=state.nfev + probed.count + search.trials,
        njev=state.njev + search.trials,
        _watch=watch,
    )
    status = first_true(
        [
            (search.outcome == Outcome.UNDECIDED, state.status),
            (search.outcome == Outcome.UNBOUNDED, Status.UNBOUNDED),
            (stopping.is_converged(new, settings), Status.CONVERGED),
            (search.outcome == Outcome.OUT_OF_EVALUATIONS, Status.MAX_EVALS),
            ((search.outcome == Outcome.FAILED) & (not safeguarded), Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    pending = first_true(
        [
            (search.outcome == Outcome.UNDECIDED, state._pending),
            (stopping.is_out_of_range(new), Pending.START),
            (stalled, Pending.AUDIT),
        ],
        Pending.NOTHING,
    )
    return dataclasses.replace(new, status=status, _pending=pending), move


def reopen(state: State, settings: Settings) -> State:
    """Make a state from an earlier call ready to go on under new settings."""
    interrupted: Any = jnp.isin(
        state.status,
        jnp.array([Status.RUNNING, Status.MAX_ITER, Status.MAX_EVALS, Status.STOPPED], jnp.int32),
    )
    # The arguments may have changed, so no verdict is passed on an old evaluation.
    afresh = ~interrupted | stopping.is_converged(state, settings)
    state = dataclasses.replace(
        state,
        status=code(Status.RUNNING),
        _pending=first_true([(afresh, Pending.START)], state._pending),
    )
    limited = stopping.apply_limits(state, settings, stopped=False)
    return dataclasses.replace(state, status=jnp.where(afresh, state.status, limited))
