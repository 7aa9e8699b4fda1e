"""The modified Wolfe line search, as a function of scalars that judges one trial at a time.

A search always ends with the evaluation of the point to move to. If it fails, that is a second
look at the best trial, or at x itself, so the loop never has to keep a spare gradient.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import Method
from scg_jax._solver import noise
from scg_jax._solver.interpolation import Sample, between_samples
from scg_jax._solver.state import State, code, first_true
from scg_jax._vector import select

MAX_TRIALS = 50
MAX_REPEATS = 3  # trials that teach nothing, because x or f is too coarse to tell them apart
GROWTH = 5.0  # the cap on the first extrapolation; it compounds, to cross any scale quickly
MARGIN = 0.1  # keeps trials off the ends of the bracket


class Outcome(enum.IntEnum):
    UNDECIDED = 0
    ACCEPTED = 1
    FAILED = 2
    UNBOUNDED = 3
    OUT_OF_EVALUATIONS = 4


class Search(NamedTuple):
    active: Array
    outcome: Array  # once decided, a search that is still active is taking its second look
    alpha: Array  # the next trial; at the end, the step to take
    slope: Array  # g+'d and mu at the last trial
    mu: Array
    trials: Array
    repeats: Array
    low: Sample  # passes the decrease condition, but still slopes down too steeply
    high: Sample  # fails the decrease condition; at infinity until there is one
    best_alpha: Array
    best_change: Array
    last_change: Array
    quantum: Array  # the smallest difference, other than zero, between successive values
    reach: Array  # the factor by which a step with no model to guide it grows or shrinks


def begin(state: State, alpha: Array, wanted: Array) -> Search:
    zero, infinity = jnp.zeros_like(alpha), jnp.full_like(alpha, jnp.inf)
    count = jnp.zeros((), jnp.int32)
    return Search(
        active=wanted,
        outcome=code(Outcome.UNDECIDED),
        alpha=jnp.where(wanted, jnp.minimum(alpha, _longest_step(state)), 0),
        slope=zero,
        mu=zero,
        trials=count,
        repeats=count,
        low=Sample(zero, zero, state._course.slope),
        high=Sample(infinity, infinity, infinity),
        best_alpha=zero,
        best_change=zero,
        last_change=zero,
        quantum=infinity,
        reach=jnp.full_like(alpha, GROWTH),
    )


def judge(
    search: Search, state: State, method: Method, value: Array, slope: Array, spent: Array | bool
) -> Search:
    """Take in the trial at `search.alpha`. `spent` says that only one evaluation is left."""
    alpha, old_slope = search.alpha, state._course.slope
    change = noise.change_from(state, value)
    finite = jnp.isfinite(change) & jnp.isfinite(slope)
    trial, mu = _sample(state, method, alpha, change, slope)

    decreases = finite & (trial.change <= method.rho * alpha * old_slope)
    correction = method._negative_mu_weight * jnp.minimum(mu, 0) / alpha
    accepted = decreases & (slope + correction >= method.sigma * old_slope)
    low = select(decreases, trial, search.low)
    high = select(decreases, search.high, trial)

    bracketed = jnp.isfinite(high.alpha)
    difference = jnp.abs(change - search.last_change)
    resolution = 2 * state._precision.eps * jnp.abs(noise.change_from(state, 0 * state.fun))
    unchanged = (slope == search.low.slope) | (slope == search.high.slope)
    repeats = search.repeats + (
        bracketed & (difference <= resolution) & (unchanged | (high.slope < 0))
    )
    collapsed = high.alpha - low.alpha <= 4 * state._precision.eps * low.alpha
    exhausted = collapsed | (repeats >= MAX_REPEATS) | (search.trials + 1 >= MAX_TRIALS)
    overflowed = (high.change == -jnp.inf) | ((high.slope == -jnp.inf) & (high.change < 0))
    outcome = first_true(
        [
            (search.outcome != Outcome.UNDECIDED, search.outcome),
            (accepted, Outcome.ACCEPTED),
            ((low.alpha >= _longest_step(state)) | (exhausted & overflowed), Outcome.UNBOUNDED),
            (exhausted, Outcome.FAILED),
            (spent, Outcome.OUT_OF_EVALUATIONS),
        ],
        Outcome.UNDECIDED,
    )

    # The paper's method takes no step that fails the conditions, so for it x stays the best.
    is_best = finite & (change < search.best_change) & method._safeguarded
    best_alpha = jnp.where(is_best, alpha, search.best_alpha)
    undecided = outcome == Outcome.UNDECIDED
    active = (search.outcome == Outcome.UNDECIDED) & ~accepted & (undecided | ~is_best)
    proposal, reach = _next_trial(search, low, high, decreases)
    proposal = jnp.where(undecided, jnp.minimum(proposal, _longest_step(state)), best_alpha)
    return Search(
        active=active,
        outcome=outcome,
        alpha=jnp.where(active, proposal, alpha),
        slope=slope,
        mu=mu,
        trials=search.trials + 1,
        repeats=repeats,
        low=low,
        high=high,
        best_alpha=best_alpha,
        best_change=jnp.where(is_best, change, search.best_change),
        last_change=change,
        quantum=jnp.where(difference > 0, jnp.minimum(difference, search.quantum), search.quantum),
        reach=reach,
    )


def _sample(
    state: State, method: Method, alpha: Array, change: Array, slope: Array
) -> tuple[Sample, Array]:
    """The trial and its mu, with the change in f taken from the slopes where f cannot show it."""
    trapezoid = 0.5 * alpha * (state._course.slope + slope)
    if method._safeguarded:
        hidden = jnp.abs(change - trapezoid) <= noise.level(state) / state._course.unit
        change = jnp.where(hidden | (change == 0), trapezoid, change)
    return Sample(alpha, change, slope), 2 * (trapezoid - change)


def _next_trial(search: Search, low: Sample, high: Sample, decreases: Array) -> tuple[Array, Array]:
    bracketed = jnp.isfinite(high.alpha)
    near, far = select(bracketed, (low, high), (search.low, low))
    fraction = between_samples(near, far)
    width = far.alpha - near.alpha

    beyond = jnp.where(fraction > 1, near.alpha + fraction * width, jnp.inf)
    beyond = jnp.clip(beyond, (1 + MARGIN) * low.alpha, search.reach * low.alpha)

    # Until some step is known to be too short, the answer may be any number of decades down.
    from_origin = low.alpha == 0
    least = jnp.where(from_origin, 1 / search.reach**3, MARGIN)
    blind = jnp.where(from_origin, 1 / search.reach, 0.5)
    fraction = jnp.where(jnp.isnan(fraction), blind, jnp.clip(fraction, least, 1 - MARGIN))
    within = low.alpha + fraction * width
    # A bracket that spans decades is halved on a logarithmic scale.
    middle = jnp.sqrt(low.alpha) * jnp.sqrt(high.alpha)
    within = jnp.where(~from_origin & (high.alpha > 100 * low.alpha), middle, within)
    # Interpolation that has not settled the matter by now is being misled, as at a kink.
    bisect = ~from_origin & (search.trials >= 6) & (search.trials % 2 == 0)
    within = jnp.where(bisect, middle, within)
    return jnp.where(bracketed, within, beyond), jnp.minimum(search.reach * 4, 1e12)


def _longest_step(state: State) -> Array:
    """An objective that still falls steeply after a step this long is taken to be unbounded."""
    return state._precision.huge**0.75 / jnp.maximum(jnp.sqrt(state._course.dd), 1)
