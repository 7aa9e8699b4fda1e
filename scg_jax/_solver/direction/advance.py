"""Works out the next direction from the step that a search found."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import once
from scg_jax._methods.base import Step
from scg_jax._solver.direction import restart
from scg_jax._solver.iterate import Course, Scalars
from scg_jax._solver.search import line_search, modelled, probe
from scg_jax._solver.search.line_search import Phase, Search
from scg_jax._solver.settings import Settings

QUADRATIC_TOLERANCE = 1e-3
GUESS_RANGE = 1e4  # the most that the expected step size changes by in one iteration
GUESS_GROWTH = 10.0  # and grows by where f is not quadratic, lest it leap onto a plateau
FIRST_STEP = 0.01  # relative to the size of x
SHARED_BY = 1024  # variables


class Measures(NamedTuple):
    """What is known of the point that a search ended at, in the variables that are free there."""

    fun: Array
    seen_fun: Array  # at the search's last trial
    gg: Array  # g+'D g+
    cross: Array  # g+'D g
    largest: Array  # max|g+|
    optimality: Array  # what the tolerance is for
    on_face: dict[str, Array]
    heading: Any  # the steering's own products


class Move(NamedTuple):
    """What an iteration did, in the paper's symbols and the units of the course before it."""

    alpha: Array
    mu: Array
    beta: Array
    theta: Array
    phase: Array  # that its search ended in
    old_slope: Array  # g's / alpha
    sy: Array
    ratio: Array | None  # of a modelled step to its trial


def no_move(state: Scalars) -> Move:
    zero = 0 * state.course.unit
    ratio = None if state.modelling is None else zero + 1
    return Move(zero + jnp.nan, zero + jnp.nan, zero, zero + 1, 0 * state.nit, zero, zero, ratio)


def advance(
    state: Scalars, settings: Settings, search: Search, measures: Measures
) -> tuple[Scalars, Move]:
    course, method, steering, alpha = state.course, settings.method, settings.steering, search.alpha
    mu = once(line_search.final_mu(search, state, method, measures.fun))
    step = _products(course, search, mu, measures)
    turn = steering.turn(method, step, course.carried, measures.heading)

    old_slope, new_slope = search.slopes.over_step(course.slope)
    sy = alpha * (new_slope - old_slope)
    mean_drop = alpha * jnp.abs(old_slope + new_slope)
    is_quadratic = jnp.abs(mu) <= QUADRATIC_TOLERANCE * mean_drop
    quadratic_run = jnp.where(is_quadratic, course.quadratic_run + 1, 0)
    since_restart = course.since_restart + 1
    usable = (turn.slope < 0) & (turn.dd > 0) & (turn.dd < jnp.inf)
    restarting = (search.phase != Phase.ACCEPTED) | ~usable
    if method.traits.restarts:
        restarting |= restart.is_due(state.precision.size, since_restart, quadratic_run)
    afresh: Any = (steering.restart(step, measures.heading), 0, 0)
    turn, since_restart, quadratic_run = vectors.select(
        once(restarting), afresh, (turn, since_restart, quadratic_run)
    )

    most = jnp.where(is_quadratic, GUESS_RANGE, GUESS_GROWTH).astype(turn.slope.dtype)
    accepted, growth = search.phase == Phase.ACCEPTED, course.slope / turn.slope
    modelling = state.modelling
    if modelling is not None and search.landing is not None:
        modelling = modelled.after_step(
            modelling, search.landing, accepted, search.curvature(course), measures.seen_fun
        )
        growth = modelled.expected_step(modelling, turn.slope / alpha, turn.dd, growth)
    guess = jnp.where(
        accepted,
        steering.guess(alpha * jnp.clip(growth, 1 / GUESS_RANGE, most), measures.heading),
        first_step(state, afresh[0].dd),
    )
    error = jnp.where(search.trials == 1, jnp.abs(search.slopes.end / course.slope), 1)
    signal = probe.next_signal(course.signal, error)
    course = Course(
        unit=state.next_unit,
        slope=turn.slope,
        gg=step.new_gg,
        dd=turn.dd,
        guess=guess,
        signal=jnp.where(modelled.is_expected(state), course.signal, signal),
        since_restart=since_restart,
        quadratic_run=quadratic_run,
        carried=turn.carried,
    )
    nit = jnp.where(alpha > 0, state.nit + 1, state.nit)
    state = dataclasses.replace(
        state, fun=measures.fun, nit=nit, course=course, modelling=modelling
    )
    return state, Move(alpha, mu, turn.beta, turn.theta, search.phase, old_slope, sy, search.ratio)


def _products(course: Course, search: Search, mu: Array, measures: Measures) -> Step:
    """Every product that a rule needs follows from two passes over memory; y is never formed."""
    step = Step(
        alpha=search.alpha / course.unit,
        mu=mu / course.unit,
        old_slope=course.slope,
        new_slope=search.slopes.end,
        old_gg=course.gg,
        new_gg=measures.gg,
        cross=measures.cross,
        dd=course.dd,
        unit=course.unit,
    )
    return step._replace(**measures.on_face)


def first_step(state: Scalars, dd: Array) -> Array:
    """A step that is short beside x, so as not to leap over the nearest minimum."""
    size, share = state.watch.size, FIRST_STEP
    if state.modelling is not None:  # shared by very many variables, it would hardly move any
        share *= max(1.0, (state.precision.size / SHARED_BY) ** 0.5)
    return share * jnp.where(size > 0, size, 1) / jnp.sqrt(dd)
