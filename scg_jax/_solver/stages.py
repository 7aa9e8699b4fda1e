"""The pure stages of an iteration, which any driver can put in a loop of its own."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation, Objective
from scg_jax._solver import line_search, probe, scaling, stall, stopping
from scg_jax._solver.advance import Move, advance
from scg_jax._solver.audit import Finding, Verdict, audit
from scg_jax._solver.line_search import Phase, Search
from scg_jax._solver.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State, code, first_true, fresh_watch
from scg_jax._status import Status


def begin_probe(state: State, settings: Settings, wanted: Array) -> Probe:
    return probe.begin(state, wanted & ~state._starting & _can_probe(state.nfev, settings))


def take_probe(probing: Probe, state: State, objective: Objective, settings: Settings) -> Probe:
    value = objective.value(_vector.add_scaled(state._x, probing.alpha, state._direction))
    probing = probe.judge(probing, state, value)
    affordable = _can_probe(state.nfev + probing.count, settings)
    return probing._replace(active=probing.active & affordable)


def _can_probe(nfev: Array, settings: Settings) -> Array:
    return jnp.logical_not(stopping.is_spent(settings, nfev, reserve=2))


def take_trial(
    search: Search, probed: Probe, state: State, objective: Objective, settings: Settings
) -> tuple[Search, Evaluation]:
    x = _vector.add_scaled(state._x, search.alpha, state._direction)
    trial = objective.evaluate(x, state._next_unit)
    slope = _vector.dot(trial.gradient, state._direction, state._precision.dtype)
    nfev = state.nfev + probed.count + search.trials + 1
    spent = stopping.is_spent(settings, nfev, reserve=1)
    return line_search.judge(search, state, settings.method, trial.fun, slope, spent), trial


def finish_search(
    state: State, probed: Probe, search: Search, trial: Evaluation, settings: Settings
) -> tuple[State, Move, Array]:
    """Take the search's step and apply the stopping tests. Also says whether progress stalled."""
    safeguarded = settings.method._safeguarded
    new, move = advance(state, settings.method, search, trial)
    if safeguarded:
        watch = stall.observe(state, new, search, stopping.has_gtol(settings))
        new = dataclasses.replace(new, _watch=watch)
    largest = stopping.largest_gradient(new, settings)
    finite = jnp.isfinite(new.fun) & jnp.isfinite(largest) & jnp.isfinite(new._watch.start_size)
    finite &= ~jnp.isnan(new._course.gg)
    next_unit = scaling.next_unit(new, largest)
    status = first_true(
        [
            (search.phase == Phase.UNBOUNDED, Status.UNBOUNDED),
            (~finite, Status.NONFINITE),
            (stopping.is_converged(new, settings, largest), Status.CONVERGED),
            (search.phase == Phase.OUT_OF_EVALUATIONS, Status.MAX_EVALS),
            ((search.phase == Phase.FAILED) & (not safeguarded), Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    new = dataclasses.replace(
        new,
        status=status,
        nfev=state.nfev + probed.count + search.trials,
        njev=state.njev + search.trials,
        _starting=next_unit != new._course.unit,
        _next_unit=next_unit,
    )
    running = (status == Status.RUNNING) & (search.phase != Phase.IDLE)
    return new, move, running & ~new._starting & stall.is_audit_due(state._watch, new._watch)


def examine_stall(state: State, objective: Objective, settings: Settings, stalled: Array) -> State:
    """End a stalled solve with the right status, or let it go on."""
    if not settings.method._safeguarded:
        return state
    watch = state._watch
    no_finding = Finding(code(Verdict.NOT_NEEDED), code(0), watch.size, watch.measured_noise)
    finding = jax.lax.cond(
        stalled, lambda: audit(state, objective, settings, stalled), lambda: no_finding
    )
    hopeless = (finding.verdict == Verdict.NOT_ROUNDING) & stall.is_hopeless(watch)
    status = first_true(
        [
            (finding.verdict == Verdict.RUNAWAY, Status.UNBOUNDED),
            (finding.verdict == Verdict.ROUNDING, Status.PRECISION_LIMIT),
            (hopeless | (finding.verdict == Verdict.VALLEY), Status.LINE_SEARCH_FAILED),
        ],
        state.status,
    )
    return dataclasses.replace(
        state,
        status=status,
        nfev=state.nfev + finding.evaluations,
        njev=state.njev + finding.evaluations,
        _watch=watch._replace(
            size=finding.x_size, measured_noise=jnp.maximum(watch.measured_noise, finding.noise)
        ),
    )


def reopen(state: State, settings: Settings) -> State:
    """Make a state from an earlier call ready to go on under new settings."""
    pauses = (Status.RUNNING, Status.MAX_ITER, Status.MAX_EVALS, Status.STOPPED)
    paused = jnp.isin(state.status, jnp.array(pauses, jnp.int32))
    # The arguments may have changed, so no verdict rests on an old evaluation.
    converged = stopping.is_converged(state, settings, stopping.largest_gradient(state, settings))
    state = dataclasses.replace(state, status=code(Status.RUNNING))
    afresh = dataclasses.replace(
        state,
        _starting=jnp.asarray(True),
        _next_unit=jnp.ones_like(state._next_unit),
        _direction=optax.tree.zeros_like(state._direction),
        _watch=fresh_watch(state._x, state._precision.dtype, state._watch.gradient_scale),
    )
    state = _vector.select(paused & ~converged, state, afresh)
    return dataclasses.replace(state, status=stopping.apply_limits(state, settings, stopped=False))
