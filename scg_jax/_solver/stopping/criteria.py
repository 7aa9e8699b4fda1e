"""The size of the gradient, as the termination judges it, and the user's limits."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.branch import cond_on_cpu
from scg_jax._core.status import UNFINISHED, Status
from scg_jax._core.vectors import Vector
from scg_jax._solver.iterate import Iterate, Scalars, first_true
from scg_jax._solver.scaling import is_out_of_range
from scg_jax._solver.settings import Settings

LARGE = 2048  # variables, from which it pays to skip a pass over the gradient


def largest_gradient(gradient: Vector, gg: Array, scalars: Scalars, settings: Settings) -> Array:
    """max|g|. In a large problem, the root of `gg` <= g'g stands in where it decides nothing."""
    precision = scalars.precision

    def measure() -> Array:
        return vectors.max_abs(gradient, precision.dtype)

    if precision.size < LARGE:
        return measure()
    # As D <= 1, the norm in the metric is never the larger.
    least = jnp.sqrt(gg) * scalars.next_unit / (1.1 * precision.size**0.5)
    close = settings.termination.is_met(least)
    return cond_on_cpu(close | is_out_of_range(gg, precision), measure, lambda: jnp.sqrt(gg))


def optimality(point: Iterate, settings: Settings) -> Array:
    """What a tolerance is compared with, in the gradient's unit."""
    region, unit = settings.region, point.scalars.line.unit
    projected = settings.termination.projected_gradient(region, point.x, point.gradient, unit)
    free = projected or region.face(point.x, point.gradient).keep(point.gradient)
    return vectors.max_abs(free, point.scalars.precision.dtype)


def is_converged(scalars: Scalars, settings: Settings, largest: Array) -> Array:
    """Whether the gradient meets a tolerance, if there is one."""
    unit = scalars.line.unit
    # A gradient that was scaled down may have underflowed, and then proves less than it shows.
    proven = jnp.where(unit > 1, jnp.maximum(largest, scalars.precision.tiny), largest)
    return settings.termination.is_met(proven * unit) & jnp.isfinite(scalars.line.gg)


def is_out_of_evaluations(settings: Settings, nfev: Array, reserve: int | Array) -> Array | bool:
    """Whether no more than `reserve` evaluations are left."""
    maxfev = settings.limits.maxfev
    return False if maxfev is None else maxfev - nfev <= jnp.asarray(reserve, jnp.int32)


def can_measure(scalars: Scalars, settings: Settings, gradients: Array | int) -> Array:
    """Whether a measurement of the Hessian that has taken these may take another."""
    return jnp.logical_not(is_out_of_evaluations(settings, scalars.nfev + gradients, reserve=1))


def is_paused(scalars: Scalars) -> Array:
    """Whether the solve is running, or nothing but the user's own limits has ended it."""
    return functools.reduce(jnp.logical_or, [scalars.status == status for status in UNFINISHED])


def is_to_go_on(scalars: Scalars, settings: Settings) -> Array:
    """Whether the solve is running, and the host has not asked to have it back by now."""
    running = scalars.status == Status.RUNNING
    return running if settings.pause_at is None else running & (scalars.nit < settings.pause_at)


def apply_limits(scalars: Scalars, settings: Settings) -> Array:
    """The status once the user's limits are taken into account."""
    # Then there is an evaluated point to end at.
    can_stop = ~scalars.needs_evaluation | scalars.modelled
    return first_true(
        [
            (scalars.status != Status.RUNNING, scalars.status),
            ((scalars.nit >= settings.limits.maxiter) & can_stop, Status.MAX_ITER),
            # A search keeps one evaluation in hand, to evaluate its best trial again.
            (is_out_of_evaluations(settings, scalars.nfev, reserve=can_stop), Status.MAX_EVALS),
        ],
        Status.RUNNING,
    )


def after_review(scalars: Scalars, settings: Settings) -> Scalars:
    return dataclasses.replace(scalars, status=apply_limits(scalars, settings), due=0 * scalars.due)
