"""The tests that end a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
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
    return PAPER_GTOL * jnp.minimum(state._watch.gradient_scale, 1)


def is_success(state: State, settings: Settings) -> Array:
    at_limit = (state.status == Status.PRECISION_LIMIT) & (not has_gtol(settings))
    return (state.status == Status.CONVERGED) | at_limit


def is_converged(state: State, settings: Settings) -> Array:
    precision, course = state._precision, state._course
    size = sum(leaf.size for leaf in state._x)
    limit = tolerance(state, settings)

    def is_within() -> Array:
        # A stored gradient that has underflowed proves no more than that it is below `tiny`.
        largest = jnp.maximum(_vector.max_abs(state._gradient, precision.dtype), precision.tiny)
        return (largest * course.unit <= limit) & jnp.isfinite(course.gg)

    if size < LARGE:
        return is_within()
    possible = jnp.sqrt(course.gg) * course.unit <= 2 * size**0.5 * limit
    return jax.lax.cond(possible, is_within, lambda: jnp.asarray(False))


def is_out_of_range(state: State) -> Array:
    """Whether the gradient has strayed so far from its unit that products will lose digits."""
    floor = max(float(jnp.finfo(state._precision.dtype).tiny) ** 0.75, state._precision.tiny**2)
    return ~((state._course.gg >= floor) & (state._course.gg <= 1 / floor))


def is_spent(settings: Settings, nfev: Array, reserve: int) -> Array | bool:
    """Whether no more than `reserve` evaluations are left."""
    maxfev = settings.limits.maxfev
    return False if maxfev is None else maxfev - nfev <= reserve


def apply_limits(state: State, settings: Settings, stopped: Array | bool) -> Array:
    """The status once the user's limits are taken into account."""
    return first_true(
        [
            (state.status != Status.RUNNING, state.status),
            (stopped, Status.STOPPED),
            (state.nit >= settings.limits.maxiter, Status.MAX_ITER),
            (is_spent(settings, state.nfev, reserve=1), Status.MAX_EVALS),
        ],
        Status.RUNNING,
    )
