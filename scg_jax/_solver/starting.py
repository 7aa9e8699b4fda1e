"""The first iterate: of a new solve, of a loaded one, or of one that goes on under new settings."""

import dataclasses

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation
from scg_jax._solver.curvature import learning
from scg_jax._solver.iterate import (
    Due,
    Iterate,
    as_int32,
    blank_iterate,
    fresh_monitor,
    no_examination,
)
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria
from scg_jax._solver.stopping.termination import Termination


def start(x: Vector, shapes: Evaluation, settings: Settings) -> Iterate:
    point = blank_iterate(settings.region.project(x), shapes)
    point = learning.prepare(point, settings.direction_update, settings.plan)
    return with_origin(point, settings.termination)


def with_origin(point: Iterate, termination: Termination) -> Iterate:
    """With a start to look back to, if that may be needed. x stands in for an unknown one."""
    return point._replace(origin=(point.origin or point.x) if termination.tests_curvature else None)


def restart(saved: Iterate, settings: Settings) -> Iterate:
    """From nothing but a point, its evaluation and its counts. A finished solve stays as it is."""
    saved = learning.prepare(saved, settings.direction_update, settings.plan)
    saved = with_origin(saved, settings.termination)
    finished = ~criteria.is_paused(saved.scalars)
    return vectors.select(finished, saved, reopen(saved, settings, outdated=True))


def reopen(point: Iterate, settings: Settings, outdated: Array | bool = False) -> Iterate:
    """Make an iterate from an earlier call ready to go on under new settings."""
    scalars, dtype = point.scalars, point.scalars.precision.dtype
    # The arguments may have changed, so no verdict rests on an old evaluation.
    last_evaluated = point.evaluated()
    converged = criteria.is_converged(
        scalars, settings, criteria.optimality(last_evaluated, settings)
    )
    x = settings.region.project(last_evaluated.x)
    outdated |= scalars.nfev == 0  # a start that a batch had no time for
    for new, old in zip(
        x + settings.region.project(point.x), last_evaluated.x + point.x, strict=True
    ):
        outdated |= new is not old and jnp.any(new != old)
    afresh = dataclasses.replace(
        last_evaluated.scalars,
        needs_evaluation=jnp.asarray(True),
        looks_back=jnp.asarray(False),
        undetermined=jnp.asarray(False),
        next_unit=jnp.ones_like(scalars.next_unit),
        monitor=fresh_monitor(x, dtype)._replace(size=point.metric.largest(x, dtype)),
        examination=no_examination(dtype)._replace(nit=scalars.nit),
    )
    # At a start `blend` multiplies the old gradient by 0, and 0 times NaN is NaN.
    finite = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in last_evaluated.gradient]
    scalars, x, gradient, direction = vectors.select(
        criteria.is_paused(scalars) & ~(converged | outdated),
        (scalars, point.x, point.gradient, point.direction),
        (afresh, x, finite, optax.tree.zeros_like(x)),
    )
    scalars = dataclasses.replace(
        scalars, status=as_int32(Status.RUNNING), due=as_int32(Due.NOTHING)
    )
    scalars = scalars.with_status(criteria.apply_limits(scalars, settings))
    return point._replace(x=x, gradient=gradient, direction=direction, scalars=scalars)
