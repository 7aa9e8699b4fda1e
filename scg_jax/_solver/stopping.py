"""The tests that end a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._solver.scaling import is_out_of_range
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State, first_true
from scg_jax._status import Status

PAPER_GTOL = 1e-8
LARGE = 2048  # variables, from which it pays to skip a pass over the gradient


def has_gtol(settings: Settings) -> bool:
    """Whether success means a fixed tolerance, as opposed to "as far as the dtype allows"."""
    return settings.limits.gtol is not None or not settings.method._safeguarded


def tolerance(state: State, settings: Settings) -> Array:
    dtype = state._precision.dtype
    if settings.limits.gtol is not None:
        return jnp.asarray(settings.limits.gtol).astype(dtype)
    if has_gtol(settings):
        return jnp.asarray(PAPER_GTOL, dtype)
    # An ordinary objective's gradients run into the hundreds, so a tiny one gets those digits too.
    scale = jnp.minimum(state._watch.gradient_scale, 1)
    return PAPER_GTOL * scale * jnp.maximum(scale, 1e-3)


def is_success(state: State, settings: Settings) -> Array:
    at_limit = (state.status == Status.PRECISION_LIMIT) & (not has_gtol(settings))
    return (state.status == Status.CONVERGED) | at_limit


def largest_gradient(state: State, settings: Settings) -> Array:
    """max|g| in the state's units. In a large problem, |g| stands in where that decides nothing."""
    size, course = _vector.size(state._x), state._course

    def measure() -> Array:
        return _vector.max_abs(state._gradient, state._precision.dtype)

    if size < LARGE:
        return measure()
    norm = jnp.sqrt(course.gg)
    close = norm * course.unit <= 2 * size**0.5 * tolerance(state, settings)
    return jax.lax.cond(close | is_out_of_range(state), measure, lambda: norm)


def is_converged(state: State, settings: Settings, largest: Array) -> Array:
    unit, precision = state._course.unit, state._precision
    # A gradient that was scaled down may have underflowed, and then proves less than it shows.
    proven = jnp.where(unit > 1, jnp.maximum(largest, precision.tiny), largest)
    return (proven * unit <= tolerance(state, settings)) & jnp.isfinite(state._course.gg)


def is_spent(settings: Settings, nfev: Array, reserve: int | Array) -> Array | bool:
    """Whether no more than `reserve` evaluations are left."""
    maxfev = settings.limits.maxfev
    return False if maxfev is None else maxfev - nfev <= jnp.asarray(reserve, jnp.int32)


def apply_limits(state: State, settings: Settings, stopped: Array | bool) -> Array:
    """The status once the user's limits are taken into account."""
    return first_true(
        [
            (state.status != Status.RUNNING, state.status),
            (stopped, Status.STOPPED),
            ((state.nit >= settings.limits.maxiter) & ~state._starting, Status.MAX_ITER),
            # A search keeps one evaluation in hand, for a second look at its best trial.
            (is_spent(settings, state.nfev, reserve=~state._starting), Status.MAX_EVALS),
        ],
        Status.RUNNING,
    )
