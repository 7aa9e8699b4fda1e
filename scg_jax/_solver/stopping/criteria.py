"""The tests that end a solve."""

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.branch import cond_on_cpu
from scg_jax._core.status import UNFINISHED, Status
from scg_jax._core.vectors import Vector
from scg_jax._solver.iterate import Iterate, Scalars, first_true
from scg_jax._solver.scaling import is_out_of_range
from scg_jax._solver.settings import Settings

PAPER_GTOL = 1e-8
LARGE = 2048  # variables, from which it pays to skip a pass over the gradient


def has_gtol(settings: Settings) -> bool:
    """Whether success means a fixed tolerance, as opposed to "as far as the dtype allows"."""
    return settings.limits.gtol is not None or not settings.method.traits.safeguarded


def tolerance(scalars: Scalars, settings: Settings) -> Array:
    dtype = scalars.precision.dtype
    if settings.limits.gtol is not None:
        return jnp.asarray(settings.limits.gtol).astype(dtype)
    return jnp.asarray(PAPER_GTOL, dtype)


def largest_gradient(gradient: Vector, gg: Array, scalars: Scalars, settings: Settings) -> Array:
    """max|g|. In a large problem, the root of `gg` <= g'g stands in where it decides nothing."""
    precision = scalars.precision

    def measure() -> Array:
        return vectors.max_abs(gradient, precision.dtype)

    if precision.size < LARGE:
        return measure()
    # As D <= 1, the norm in the metric is never the larger.
    norm = jnp.sqrt(gg) * scalars.next_unit
    close = has_gtol(settings) and norm <= 1.1 * precision.size**0.5 * tolerance(scalars, settings)
    return cond_on_cpu(close | is_out_of_range(gg, precision), measure, lambda: jnp.sqrt(gg))


def projected_gradient(
    x: Vector, gradient: Vector, unit: Array, settings: Settings
) -> Vector | None:
    """What a fixed tolerance is for under bounds. None means the gradient of the free variables.

    That is the stricter test, as it does not pass a variable for being near its bound.
    """
    return settings.region.projected_gradient(x, gradient, unit) if has_gtol(settings) else None


def optimality(point: Iterate, settings: Settings) -> Array:
    """What the tolerance is compared with, in the gradient's unit."""
    scalars = point.scalars
    projected = projected_gradient(point.x, point.gradient, scalars.line.unit, settings)
    free = projected or settings.region.face(point.x, point.gradient).keep(point.gradient)
    return vectors.max_abs(free, scalars.precision.dtype)


def is_converged(scalars: Scalars, settings: Settings, largest: Array) -> Array:
    """Without a tolerance, only an examination can say so."""
    if not has_gtol(settings):
        return jnp.asarray(False)
    unit, precision = scalars.line.unit, scalars.precision
    # A gradient that was scaled down may have underflowed, and then proves less than it shows.
    proven = jnp.where(unit > 1, jnp.maximum(largest, precision.tiny), largest)
    return (proven * unit <= tolerance(scalars, settings)) & jnp.isfinite(scalars.line.gg)


def is_out_of_evaluations(settings: Settings, nfev: Array, reserve: int | Array) -> Array | bool:
    """Whether no more than `reserve` evaluations are left."""
    maxfev = settings.limits.maxfev
    return False if maxfev is None else maxfev - nfev <= jnp.asarray(reserve, jnp.int32)


def is_paused(scalars: Scalars) -> Array:
    """Whether the solve is running, or nothing but the user's own limits has ended it."""
    return jnp.isin(scalars.status, jnp.array(UNFINISHED, jnp.int32))


def is_to_go_on(scalars: Scalars, settings: Settings) -> Array:
    """Whether the solve is running, and the host has not asked to have it back by now."""
    running = scalars.status == Status.RUNNING
    return running if settings.pause_at is None else running & (scalars.nit < settings.pause_at)


def apply_limits(scalars: Scalars, settings: Settings) -> Array:
    """The status once the user's limits are taken into account."""
    can_stop = (
        ~scalars.needs_evaluation | scalars.modelled
    )  # then there is an evaluated point to end at
    return first_true(
        [
            (scalars.status != Status.RUNNING, scalars.status),
            ((scalars.nit >= settings.limits.maxiter) & can_stop, Status.MAX_ITER),
            # A search keeps one evaluation in hand, to evaluate its best trial again.
            (is_out_of_evaluations(settings, scalars.nfev, reserve=can_stop), Status.MAX_EVALS),
        ],
        Status.RUNNING,
    )
