"""Ends an iteration with what the user asked for: the stop function, observers and history."""

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._solver import history
from scg_jax._solver.direction.advance import StepRecord, no_step
from scg_jax._solver.history import History
from scg_jax._solver.iterate import Iterate, Scalars, first_true
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria


def is_needed(point: Iterate, settings: Settings) -> bool:
    return settings.stop is not None or bool(settings.observers) or point.history is not None


def close_iteration(
    old: Scalars, new: Iterate, step_record: StepRecord, live: Array, settings: Settings
) -> Iterate:
    """`live` is False in a lane of a batch that only idled through this iteration."""
    scalars = new.scalars
    moved = live & (scalars.nit > old.nit)
    if settings.stop is not None:
        stopped = moved & criteria.is_paused(scalars) & settings.stop(new._replace(history=None))
        scalars = scalars.with_status(first_true([(stopped, Status.STOPPED)], scalars.status))
        new = new._replace(scalars=scalars)
    for observer in settings.observers:
        observer(
            new._replace(history=None),
            _largest_gradient(new, settings),
            moved,
            live & (scalars.status != Status.RUNNING),
        )
    if new.history is None:
        return new
    unit = old.line.unit
    step_record = step_record._replace(alpha=step_record.alpha / unit, mu=step_record.mu * unit)
    row = _row(
        new,
        settings,
        vectors.select(moved, step_record, no_step(scalars)),
        new.history.x is not None,
    )
    started = live & old.needs_evaluation & (scalars.nit == 0)
    return new._replace(history=history.record(new.history, scalars.nit, row, moved | started))


def with_history(
    point: Iterate, settings: Settings, kind: bool | str, maxiter: int | None
) -> Iterate:
    """The iterate with room for the history that the user asked for, and no other."""
    if maxiter is None:
        return point._replace(history=None)
    scalars = point.scalars
    row = _row(point, settings, no_step(scalars), with_x=kind == "x")
    room = history.allocate(row, maxiter, point.history)
    missing = (scalars.nfev > 0) & jnp.isnan(room.fun[scalars.nit])
    return point._replace(history=history.record(room, scalars.nit, row, missing))


def _largest_gradient(point: Iterate, settings: Settings) -> Array:
    return criteria.optimality(point.evaluated(), settings) * point.scalars.line.unit


def _row(point: Iterate, settings: Settings, step_record: StepRecord, with_x: bool) -> History:
    return History(
        fun=point.scalars.evaluated_fun,
        grad_norm=_largest_gradient(point, settings),
        nfev=point.scalars.nfev,
        njev=point.scalars.njev,
        x=point.evaluated().x if with_x else None,
        alpha=step_record.alpha,
        mu=step_record.mu,
        beta=step_record.beta,
        theta=step_record.theta,
    )
