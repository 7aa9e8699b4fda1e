"""The pure stages of an iteration, which any driver can put in a loop of its own.

They alternate between work on vectors, which ends in a few scalars, and decisions on scalars.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation, Evaluator
from scg_jax._solver import line_search, probe, scaling, stall, stopping, valley
from scg_jax._solver.advance import Measures, Move, advance
from scg_jax._solver.audit import Verdict, audit
from scg_jax._solver.iterate import Iterate, Scalars, code, first_true, fresh_watch
from scg_jax._solver.line_search import Phase, Search
from scg_jax._solver.packing import once
from scg_jax._solver.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._status import Status
from scg_jax._vector import Vector


class Decision(NamedTuple):
    scalars: Scalars
    move: Move
    stalled: Array


def point_at(point: Iterate, alpha: Array) -> Vector:
    return _vector.add_scaled(point.x, alpha, point.direction)


def begin_probe(state: Scalars, settings: Settings, wanted: Array) -> Probe:
    return probe.begin(state, wanted & ~state.starting & _can_probe(state.nfev, settings))


def evaluate_probe(point: Iterate, objective: Evaluator, probing: Probe) -> Array:
    return objective.value(point_at(point, probing.alpha))


def judge_probe(state: Scalars, settings: Settings, probing: Probe, value: Array) -> Probe:
    probing = probe.judge(probing, state, value)
    affordable = _can_probe(state.nfev + probing.made, settings)
    return probing._replace(active=probing.active & affordable)


def _can_probe(nfev: Array, settings: Settings) -> Array:
    return jnp.logical_not(stopping.is_spent(settings, nfev, reserve=2))


def begin_search(state: Scalars, settings: Settings, probed: Probe, wanted: Array) -> Search:
    return line_search.begin(state, probed.alpha, wanted)


def evaluate_trial(
    point: Iterate, objective: Evaluator, search: Search
) -> tuple[Evaluation, Array]:
    """The evaluation at the search's next step, and the slope there."""
    x = point_at(point, search.alpha)
    trial = objective.evaluate(x, point.scalars.next_unit)
    return trial, _vector.dot(trial.gradient, point.direction, point.scalars.precision.dtype)


def judge_trial(
    state: Scalars, settings: Settings, probed: Probe, search: Search, value: Array, slope: Array
) -> Search:
    spent = stopping.is_spent(settings, state.nfev + probed.made + search.trials + 1, reserve=1)
    return line_search.judge(search, state, settings.method, value, slope, spent)


def measure(point: Iterate, settings: Settings, trial: Evaluation) -> Measures:
    dtype = point.scalars.precision.dtype
    gg = _vector.dot(trial.gradient, trial.gradient, dtype)
    largest = stopping.largest_gradient(trial.gradient, gg, point.scalars, settings)
    return Measures(trial.fun, gg, _vector.dot(trial.gradient, point.gradient, dtype), largest)


def decide(
    state: Scalars, settings: Settings, probed: Probe, search: Search, measures: Measures
) -> Decision:
    """Choose the next direction after a search, and apply the stopping tests."""
    safeguarded = settings.method._safeguarded
    new, move = advance(state, settings.method, search, measures)
    if safeguarded:
        watch = stall.observe(state, new, search, stopping.has_gtol(settings))
        new = dataclasses.replace(new, watch=watch)
    finite = jnp.isfinite(new.fun) & jnp.isfinite(measures.largest) & ~jnp.isnan(measures.gg)
    status = first_true(
        [
            (search.phase == Phase.UNBOUNDED, Status.UNBOUNDED),
            (~(finite & jnp.isfinite(new.watch.start_size)), Status.NONFINITE),
            (stopping.is_converged(new, settings, measures.largest), Status.CONVERGED),
            (search.phase == Phase.OUT_OF_EVALUATIONS, Status.MAX_EVALS),
            ((search.phase == Phase.FAILED) & (not safeguarded), Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    next_unit = scaling.next_unit(new, measures.largest)
    new = dataclasses.replace(
        new,
        status=status,
        nfev=state.nfev + probed.made + search.trials,
        njev=state.njev + search.trials,
        starting=next_unit != new.course.unit,
        next_unit=next_unit,
    )
    running = (status == Status.RUNNING) & (search.phase != Phase.IDLE) & ~new.starting
    stalled = running & stall.is_audit_due(state.watch, new.watch)
    limited = jnp.where(stalled, status, stopping.apply_limits(new, settings))
    return Decision(new.with_status(limited), move, stalled)


def take_step(point: Iterate, trial: Evaluation, move: Move) -> Iterate:
    """Update the vectors; the scalars are the decision's."""
    x = point_at(point, move.alpha)
    # Held back until their old values have been read, the other two need no spare copies.
    x, direction, gradient = once((x, point.direction, trial.gradient))
    kept = _vector.scale(move.beta, direction)
    return point._replace(
        x=x,
        gradient=gradient,
        direction=_vector.add_scaled(kept, -move.theta, gradient),
        aux=trial.aux,
    )


def examine_stall(
    point: Iterate, objective: Evaluator, settings: Settings, stalled: Array
) -> Iterate:
    """End a stalled solve with the right status, or let it go on."""
    state, watch = point.scalars, point.scalars.watch
    finding = audit(point, objective, settings, stalled)
    hopeless = (finding.verdict == Verdict.NOT_ROUNDING) & stall.is_hopeless(watch)
    in_valley = finding.verdict == Verdict.VALLEY
    status = first_true(
        [
            (finding.verdict == Verdict.RUNAWAY, Status.UNBOUNDED),
            (finding.verdict == Verdict.ROUNDING, Status.PRECISION_LIMIT),
            (hopeless | (in_valley & ~valley.can_follow(state)), Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    noise = jnp.maximum(watch.measured_noise, finding.noise)
    state = dataclasses.replace(
        state,
        status=status,
        nfev=state.nfev + finding.evaluations,
        njev=state.njev + finding.evaluations,
        watch=watch._replace(size=finding.x_size, measured_noise=noise),
    )
    state = state.with_status(stopping.apply_limits(state, settings))
    point = point._replace(scalars=state)
    if stopping.has_gtol(settings):
        return point
    return _vector.select(in_valley, valley.follow(point, finding.displacement), point)


def skip_audit(point: Iterate, settings: Settings) -> Iterate:
    """`examine_stall` for a caller that need not know why progress has stopped."""
    state = point.scalars
    hopeless = [(stall.is_hopeless(state.watch), Status.LINE_SEARCH_FAILED)]
    state = state.with_status(first_true(hopeless, Status.RUNNING))
    return point._replace(scalars=state.with_status(stopping.apply_limits(state, settings)))


def reopen(point: Iterate, settings: Settings, outdated: Array | bool = False) -> Iterate:
    """Make an iterate from an earlier call ready to go on under new settings."""
    state, dtype = point.scalars, point.scalars.precision.dtype
    # The arguments may have changed, so no verdict rests on an old evaluation.
    converged = stopping.is_converged(state, settings, _vector.max_abs(point.gradient, dtype))
    afresh = dataclasses.replace(
        state,
        starting=jnp.asarray(True),
        next_unit=jnp.ones_like(state.next_unit),
        watch=fresh_watch(point.x, dtype, state.watch.gradient_scale),
    )
    state, direction = _vector.select(
        stopping.is_paused(state) & ~(converged | outdated),
        (state, point.direction),
        (afresh, optax.tree.zeros_like(point.direction)),
    )
    state = state.with_status(code(Status.RUNNING))
    state = state.with_status(stopping.apply_limits(state, settings))
    return point._replace(direction=direction, scalars=state)
