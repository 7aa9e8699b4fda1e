"""Works out the next direction from the step that a search found."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._methods.base import Method, Step, products_with_direction
from scg_jax._solver import line_search, noise, probe
from scg_jax._solver.iterate import Course, Scalars
from scg_jax._solver.line_search import Phase, Search
from scg_jax._solver.packing import once

QUADRATIC_TOLERANCE = 1e-3
QUADRATIC_RUN = 3
RESTART_PERIOD = 6  # times n
QUADRATIC_PERIODS = 3  # times as long while every step looks quadratic, where CG needs no restart
GUESS_RANGE = 1e4  # the most that the expected step size changes by in one iteration
GUESS_GROWTH = 10.0  # and grows by where f is not quadratic, lest it leap onto a plateau
FIRST_STEP = 0.01  # relative to the size of x


class Measures(NamedTuple):
    """What is known of the point that a search ended at."""

    fun: Array
    gg: Array  # g+'g+
    cross: Array  # g+'g
    largest: Array  # max|g+|


class Move(NamedTuple):
    """What an iteration did, in the paper's symbols and the units of the course before it."""

    alpha: Array
    mu: Array
    beta: Array
    theta: Array


def advance(
    state: Scalars, method: Method, search: Search, measures: Measures
) -> tuple[Scalars, Move]:
    course = state.course
    change = noise.change_to(measures.fun, state)
    alpha = search.alpha
    mu = once(line_search.change_and_mu(state, method, alpha, change, search.slope)[1])
    step = _products(course, search, mu, measures)
    theta, beta = method._coefficients(step)
    slope, dd = products_with_direction(step, theta, beta)

    mean_drop = alpha * jnp.abs(step.old_slope + step.new_slope)
    is_quadratic = jnp.abs(mu) <= QUADRATIC_TOLERANCE * mean_drop
    quadratic_run = jnp.where(is_quadratic, course.quadratic_run + 1, 0)
    since_restart = course.since_restart + 1
    restart = (search.phase != Phase.ACCEPTED) | ~((slope < 0) & (dd > 0) & (dd < jnp.inf))
    if method._restarts:
        restart |= _is_restart_due(state, since_restart, quadratic_run)
    along_gradient: Any = (1, 0, -step.new_gg, step.new_gg, 0, 0)
    theta, beta, slope, dd, since_restart, quadratic_run = _vector.select(
        once(restart),
        along_gradient,
        (jnp.asarray(theta, slope.dtype), beta, slope, dd, since_restart, quadratic_run),
    )

    most = jnp.where(is_quadratic, GUESS_RANGE, GUESS_GROWTH).astype(slope.dtype)
    growth = jnp.clip(step.old_slope / slope, 1 / GUESS_RANGE, most)
    guess = jnp.where(search.phase == Phase.ACCEPTED, alpha * growth, _first_step(state, step))
    error = jnp.where(search.trials == 1, jnp.abs(step.new_slope / step.old_slope), 1)
    signal = probe.next_signal(course.signal, error)
    state = dataclasses.replace(
        state,
        fun=measures.fun,
        nit=jnp.where(alpha > 0, state.nit + 1, state.nit),
        course=Course(
            state.next_unit, slope, step.new_gg, dd, guess, signal, since_restart, quadratic_run
        ),
    )
    return state, Move(alpha, mu, beta, theta)


def _products(course: Course, search: Search, mu: Array, measures: Measures) -> Step:
    """Every product that a rule needs follows from two passes over memory; y is never formed."""
    new_gg, cross = measures.gg, measures.cross
    return Step(
        alpha=search.alpha / course.unit,
        unit=course.unit,
        mu=mu / course.unit,
        old_slope=course.slope,
        new_slope=search.slope,
        old_gg=course.gg,
        new_gg=new_gg,
        gy=new_gg - cross,
        yy=(new_gg - cross) + (course.gg - cross),
        dd=course.dd,
    )


def _is_restart_due(state: Scalars, since_restart: Array, quadratic_run: Array) -> Array:
    """Dai and Kou's rule: restart on entering a quadratic region, where CG must start from -g."""
    period = jnp.minimum(RESTART_PERIOD * float(state.precision.size), 2.0**26).astype(jnp.int32)
    entered = (quadratic_run == QUADRATIC_RUN) & (quadratic_run != since_restart)
    periods = jnp.where(quadratic_run == since_restart, QUADRATIC_PERIODS, 1).astype(jnp.int32)
    return entered | (since_restart >= periods * period)


def _first_step(state: Scalars, step: Step) -> Array:
    """A step along -g that is short beside x, so as not to leap over the nearest minimum."""
    size = state.watch.size
    return FIRST_STEP * jnp.where(size > 0, size, 1) / jnp.sqrt(step.new_gg)
