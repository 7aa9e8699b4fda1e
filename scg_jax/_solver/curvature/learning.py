"""The preconditioner that the solver makes for itself: its start, and its upkeep after a step.

With many variables the upkeep is no part of an iteration, which it would slow down even by being
skipped. An iteration only raises the flag `update_due`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._solver.curvature import diagonal, factor, gauss_newton
from scg_jax._solver.curvature.metric import STORED
from scg_jax._solver.curvature.plan import CurvaturePlan
from scg_jax._solver.direction.plain import DirectionUpdate
from scg_jax._solver.iterate import (
    NEVER,
    Iterate,
    LearnedPreconditioner,
    PackedIterate,
    Scalars,
    as_int32,
    first_true,
)
from scg_jax._solver.search import modelled
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria


def prepare(point: Iterate, direction_update: DirectionUpdate, plan: CurvaturePlan) -> Iterate:
    """The iterate with blank room for just what the direction update and the plan carry."""
    point = direction_update.prepare(modelled.prepare(point, plan.models))
    if not plan.learns:
        return point
    scalars, x, dtype = point.scalars, point.x, point.scalars.precision.dtype
    entries = [jnp.ones_like(leaf, STORED) for leaf in x]
    learned = LearnedPreconditioner(
        diagonal=entries,
        window=diagonal.blank_window(x) if plan.windows else None,
        factor=factor.from_diagonal(entries, x, dtype) if plan.dense else None,
        scales=gauss_newton.blank_scales(x, dtype) if plan.damps else None,
    )
    rescale_at = as_int32(diagonal.FIRST_WINDOW)
    if plan.damps:
        rescale_at = as_int32(NEVER)
        scalars = dataclasses.replace(scalars, damping=gauss_newton.no_damping(dtype))
    elif not plan.windows:
        rescale_at = first_true([(diagonal.is_uneven(x, dtype) & (scalars.nit == 0), 0)], NEVER)
    learning = scalars.learning._replace(
        rescale_at=rescale_at,
        measure_at=plan.first,
        factor_from=as_int32(plan.factor_from),
    )
    return point._replace(learned=learned, scalars=dataclasses.replace(scalars, learning=learning))


def is_update_due(scalars: Scalars, plan: CurvaturePlan) -> Array:
    """Whether the preconditioner must be updated before the next iteration."""
    update_due = jnp.asarray(plan.damps)
    if plan.learns and plan.windows:
        update_due |= diagonal.takes_last_step(scalars) | diagonal.takes_next_step(scalars)
    if plan.learns and plan.dense:
        update_due |= factor.is_in_use(scalars)
    return update_due


def learn(point: PackedIterate, settings: Settings) -> PackedIterate:
    """It changes nothing unless the iterate is `update_due`."""
    plan = settings.plan
    if not plan.learns:
        return point
    face = settings.region.face(point.vectors.x, point.vectors.gradient)
    wanted = point.scalars.open().update_due
    if plan.dense:
        # A factor that waits for a measurement is not in use for much of a solve.
        point = factor.update_direction(point, face, settings, plan.factor_from == NEVER)
    else:
        point = point._replace(scalars=point.scalars.updated(Scalars.without_update_due))
    if plan.damps:
        point = gauss_newton.refresh(point, face, wanted, settings)
    return diagonal.sample(point, face, wanted) if plan.windows else point


def rescale(packed: PackedIterate, settings: Settings) -> PackedIterate:
    """Close a window, or judge the sizes in the start, and adopt the diagonal if that says so."""
    point = packed.open()
    scalars, learned, dtype = point.scalars, point.learned, packed.scalars.dtype
    assert learned is not None
    if learned.window is not None:
        window, entries, schedule, changed = diagonal.close(
            learned.window, learned.diagonal, scalars
        )
        learned = learned._replace(diagonal=entries, window=window)
    else:
        free = settings.region.face(point.x, point.gradient).keep(point.gradient)
        entries, changed = diagonal.from_start(point.x, free, scalars.precision)
        entries = vectors.select(changed, entries, learned.diagonal)
        learned = learned._replace(
            diagonal=entries, factor=factor.from_diagonal(entries, point.x, dtype)
        )
        schedule = scalars.learning._replace(rescale_at=jnp.full_like(scalars.nit, NEVER))
    point = point._replace(learned=learned)

    def adopt(scalars: Scalars, changed: Array, size: Array) -> Scalars:
        monitor = scalars.monitor._replace(size=size, record_norm=jnp.full_like(size, jnp.inf))
        monitor = vectors.select(changed, monitor, scalars.monitor)
        # A fresh start takes every product anew, in the new metric.
        scalars = dataclasses.replace(scalars, monitor=monitor, needs_evaluation=changed)
        return criteria.after_review(scalars, settings)

    adopted = packed.scalars.updated(adopt, changed, point.metric.largest(point.x, dtype))
    return PackedIterate.of(point, adopted.with_review(schedule, scalars.examination))


def restore_factor(point: Iterate, blank: Iterate) -> Iterate:
    """Where a batch has dropped the factor from its results, have it measured again at once."""
    if not (point.learned and blank.learned) or point.learned.factor or not blank.learned.factor:
        return point
    scalars = point.scalars
    learning = scalars.learning._replace(
        factor_from=jnp.full_like(scalars.nit, NEVER),
        measure_at=jnp.where(factor.is_in_use(scalars), 0, scalars.learning.measure_at),
    )
    return point._replace(
        learned=point.learned._replace(factor=blank.learned.factor),
        scalars=dataclasses.replace(scalars, learning=learning),
    )
