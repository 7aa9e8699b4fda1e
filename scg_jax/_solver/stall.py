"""Notices when iterations have stopped getting anywhere."""

import jax.numpy as jnp
from jax import Array

from scg_jax._solver import noise
from scg_jax._solver.line_search import Outcome, Search
from scg_jax._solver.state import State, Watch

STEP_ROUNDINGS = 256  # a step of this many rounding errors in x is too small to matter
PATIENCE = 6  # idle iterations before an audit, plus a share of all iterations so far
PATIENCE_SHARE = 1 / 16
PATIENCE_WITH_GTOL = 4  # times as much: the user wants that gtol, if luck can reach it
LONG_STEP_WEIGHT = 0.02  # CG can rightly go many long steps between records
GRADIENT_RECORD = 0.5  # of g'g


def observe(old: State, new: State, search: Search, has_gtol: bool) -> tuple[Watch, Array]:
    """Update the records after a search, and say whether it is time for an audit."""
    watch, course = old._watch, old._course
    fun, level = new.fun.astype(new._precision.dtype), noise.level(old)
    failed = search.outcome == Outcome.FAILED
    length = search.alpha * jnp.sqrt(course.dd)
    gain = -search.alpha * course.slope * course.unit

    lower_fun = fun < watch.record_fun - level
    lower_gradient = new._course.gg < GRADIENT_RECORD * watch.record_gg
    record = lower_fun | lower_gradient

    patience = (PATIENCE + PATIENCE_SHARE * new.nit.astype(fun.dtype)) * (
        PATIENCE_WITH_GTOL if has_gtol else 1
    )
    small = is_negligible(old, length, gain, watch.x_norm)
    weight = jnp.where(small, 1, LONG_STEP_WEIGHT).astype(fun.dtype)
    # A failure along -g leaves nothing else to try; any other is followed by a restart.
    weight = jnp.where(failed, patience / jnp.where(course.since_restart == 0, 1, 2), weight)
    idle = jnp.where(record, 0, watch.idle + weight)

    measured = jnp.where(fun < watch.record_fun - 100 * level, 0, watch.measured_noise)
    measured = jnp.where(
        failed & jnp.isfinite(search.quantum),
        jnp.maximum(measured, noise.from_quantum(old, search.quantum)),
        measured,
    )
    # A restart has no large gradient to show the objective's scale, but the curvature shows it.
    curvature = (search.slope - course.slope) / course.dd / search.alpha * course.unit
    scale = jnp.where(search.outcome == Outcome.ACCEPTED, curvature * watch.start_size, 0)
    watch = watch._replace(
        gradient_scale=jnp.fmax(watch.gradient_scale, scale),
        measured_noise=measured,
        x_norm=watch.x_norm + length,
        record_fun=jnp.where(lower_fun, fun, watch.record_fun),
        record_gg=jnp.where(record, new._course.gg, watch.record_gg),
        idle=idle,
        strikes=jnp.where(record, 0, watch.strikes),
    )
    return watch, idle >= patience


def is_negligible(state: State, length: Array, gain: Array, x_size: Array) -> Array:
    """Whether a step of this length, which lowers f by about `gain`, is within rounding.

    Where x is near 0, the rounding that matters is that of the data which x is added to, and f
    shows its size. A constant added to f would mimic that, hence the cap on the length.
    """
    precision = state._precision
    relative = precision.roundings(STEP_ROUNDINGS)
    fun_size = noise.level(state) / precision.roundings(noise.ROUNDINGS)
    cap = precision.eps**0.5 * jnp.maximum(jnp.maximum(state._watch.start_size, x_size), 1)
    return (length <= relative * x_size) | ((gain <= relative**2 * fun_size) & (length <= cap))
