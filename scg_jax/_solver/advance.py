"""Takes the step that a search found, and forms the next direction."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._methods.base import Method, Step
from scg_jax._problem.objective import Evaluation
from scg_jax._solver.line_search import Outcome, Search
from scg_jax._solver.state import Course, State

QUADRATIC_TOLERANCE = 1e-3
QUADRATIC_RUN = 3
RESTART_PERIOD = 6  # times n
GUESS_RANGE = 10.0


class Move(NamedTuple):
    """What an iteration did, in the paper's symbols and the objective's own units."""

    alpha: Array
    mu: Array
    beta: Array
    theta: Array


def advance(state: State, method: Method, search: Search, trial: Evaluation) -> tuple[State, Move]:
    course = state._course
    step = _measure(state, search, trial)
    theta, beta = method._coefficients(step)
    slope = beta * step.new_slope - theta * step.new_gg
    dd = theta**2 * step.new_gg + beta * (beta * step.dd - 2 * theta * step.new_slope)

    is_quadratic = jnp.abs(step.mu) <= QUADRATIC_TOLERANCE * step.alpha * jnp.abs(
        step.old_slope + step.new_slope
    )
    quadratic_run = jnp.where(is_quadratic, course.quadratic_run + 1, 0)
    since_restart = course.since_restart + 1
    restart = search.outcome != Outcome.ACCEPTED
    if method._safeguarded:
        restart |= ~((slope < 0) & (dd > 0) & jnp.isfinite(dd))
        restart |= _is_restart_due(state, since_restart, quadratic_run)
    theta, beta, slope, dd, since_restart, quadratic_run = _vector.select(
        restart,
        (1, 0, -step.new_gg, step.new_gg, 0, 0),
        (theta, beta, slope, dd, since_restart, quadratic_run),
    )

    moved = step.alpha > 0
    growth = jnp.clip(step.old_slope / slope, 1 / GUESS_RANGE, GUESS_RANGE)
    guess = jnp.where(moved, step.alpha, course.guess) * growth
    direction = _vector.add_scaled(_vector.scale(beta, state._direction), -theta, trial.gradient)
    state = dataclasses.replace(
        state,
        fun=trial.fun,
        nit=state.nit + moved,
        _x=_vector.add_scaled(state._x, step.alpha, state._direction),
        _gradient=trial.gradient,
        _direction=direction,
        _aux=trial.aux,
        _course=Course(course.unit, slope, step.new_gg, dd, guess, since_restart, quadratic_run),
    )
    return state, Move(step.alpha / course.unit, step.mu * course.unit, beta, theta)


def _measure(state: State, search: Search, trial: Evaluation) -> Step:
    """Two passes over memory give every product that a rule needs; y is never formed."""
    course, dtype = state._course, state._precision.dtype
    new_gg = _vector.dot(trial.gradient, trial.gradient, dtype)
    cross = _vector.dot(trial.gradient, state._gradient, dtype)
    return Step(
        alpha=search.alpha,
        unit=course.unit,
        mu=search.mu,
        old_slope=course.slope,
        new_slope=search.slope,
        old_gg=course.gg,
        new_gg=new_gg,
        gy=new_gg - cross,
        yy=(new_gg - cross) + (course.gg - cross),
        dd=course.dd,
    )


def _is_restart_due(state: State, since_restart: Array, quadratic_run: Array) -> Array:
    """Dai and Kou's rule: restart on entering a quadratic region, where CG must start from -g."""
    size = sum(leaf.size for leaf in state._x)
    entered = (quadratic_run == QUADRATIC_RUN) & (quadratic_run != since_restart)
    return entered | (since_restart // RESTART_PERIOD >= size)
