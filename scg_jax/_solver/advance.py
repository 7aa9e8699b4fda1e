"""Takes the step that a search found, and forms the next direction."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._methods.base import Method, Step
from scg_jax._problem.objective import Evaluation
from scg_jax._solver import line_search, noise, probe
from scg_jax._solver.line_search import Phase, Search
from scg_jax._solver.state import Course, State

QUADRATIC_TOLERANCE = 1e-3
QUADRATIC_RUN = 3
RESTART_PERIOD = 6  # times n
QUADRATIC_PERIODS = 3  # times as long while every step looks quadratic, where CG needs no restart
GUESS_RANGE = 1e4  # the most that the expected step size changes by in one iteration
FIRST_STEP = 0.01  # relative to the size of x


class Move(NamedTuple):
    """What an iteration did, in the paper's symbols and the objective's own units."""

    alpha: Array
    mu: Array
    beta: Array
    theta: Array


def advance(state: State, method: Method, search: Search, trial: Evaluation) -> tuple[State, Move]:
    course = state._course
    step = _measure(state, method, search, trial)
    theta, beta = method._coefficients(step)
    slope, dd = _products_with_direction(step, theta, beta)

    mean_drop = step.alpha * jnp.abs(step.old_slope + step.new_slope)
    is_quadratic = jnp.abs(step.mu) <= QUADRATIC_TOLERANCE * mean_drop
    quadratic_run = jnp.where(is_quadratic, course.quadratic_run + 1, 0)
    since_restart = course.since_restart + 1
    restart = (search.phase != Phase.ACCEPTED) | ~((slope < 0) & (dd > 0) & (dd < jnp.inf))
    if method._safeguarded:
        restart |= _is_restart_due(state, since_restart, quadratic_run)
    theta, beta, slope, dd, since_restart, quadratic_run = _vector.select(
        restart,
        (1, 0, -step.new_gg, step.new_gg, 0, 0),
        (theta, beta, slope, dd, since_restart, quadratic_run),
    )

    growth = jnp.clip(step.old_slope / slope, 1 / GUESS_RANGE, GUESS_RANGE)
    guess = jnp.where(search.phase == Phase.ACCEPTED, step.alpha * growth, _first_step(state, step))
    error = jnp.where(search.trials == 1, jnp.abs(step.new_slope / step.old_slope), 1)
    signal = probe.next_signal(course.signal, error)
    direction = _vector.add_scaled(_vector.scale(beta, state._direction), -theta, trial.gradient)
    state = dataclasses.replace(
        state,
        fun=trial.fun,
        nit=jnp.where(step.alpha > 0, state.nit + 1, state.nit),
        _x=_vector.add_scaled(state._x, step.alpha, state._direction),
        _gradient=trial.gradient,
        _direction=direction,
        _aux=trial.aux,
        _course=Course(
            state._next_unit, slope, step.new_gg, dd, guess, signal, since_restart, quadratic_run
        ),
    )
    return state, Move(step.alpha / course.unit, step.mu * course.unit, beta, theta)


def _measure(state: State, method: Method, search: Search, trial: Evaluation) -> Step:
    """Two passes over memory give every product that a rule needs; y is never formed."""
    course, dtype = state._course, state._precision.dtype
    new_gg = _vector.dot(trial.gradient, trial.gradient, dtype)
    cross = _vector.dot(trial.gradient, state._gradient, dtype)
    change = noise.change_to(trial.fun, state)
    return Step(
        alpha=search.alpha,
        unit=course.unit,
        mu=line_search.change_and_mu(state, method, search.alpha, change, search.slope)[1],
        old_slope=course.slope,
        new_slope=search.slope,
        old_gg=course.gg,
        new_gg=new_gg,
        gy=new_gg - cross,
        yy=(new_gg - cross) + (course.gg - cross),
        dd=course.dd,
    )


def _products_with_direction(step: Step, theta: Array, beta: Array) -> tuple[Array, Array]:
    """g+'d+ and d+'d+."""
    slope = beta * step.new_slope - theta * step.new_gg
    return slope, beta * (beta * step.dd - theta * step.new_slope) - theta * slope


def _is_restart_due(state: State, since_restart: Array, quadratic_run: Array) -> Array:
    """Dai and Kou's rule: restart on entering a quadratic region, where CG must start from -g."""
    period = jnp.minimum(RESTART_PERIOD * float(_vector.size(state._x)), 2.0**26).astype(jnp.int32)
    entered = (quadratic_run == QUADRATIC_RUN) & (quadratic_run != since_restart)
    periods = jnp.where(quadratic_run == since_restart, QUADRATIC_PERIODS, 1).astype(jnp.int32)
    return entered | (since_restart >= periods * period)


def _first_step(state: State, step: Step) -> Array:
    """A step along -g that is short beside x, so as not to leap over the nearest minimum."""
    size = state._watch.size
    return FIRST_STEP * jnp.where(size > 0, size, 1) / jnp.sqrt(step.new_gg)
