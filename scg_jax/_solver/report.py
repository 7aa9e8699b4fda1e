"""Ends an iteration with what the user asked for: the stop function, observers and history."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._solver import history
from scg_jax._solver.history import History
from scg_jax._solver.iterate import (
    Due,
    Iterate,
    PackedIterate,
    Scalars,
    StepRecord,
    first_true,
    no_step,
)
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria


def is_due(scalars: Scalars) -> Array:
    """A review comes first, as it may end the solve."""
    return scalars.report_due & (scalars.due == Due.NOTHING)


def if_due(packed: PackedIterate, settings: Settings) -> PackedIterate:
    if not settings.is_watched:
        return packed
    before = packed.scalars.open()
    due, step, unit = is_due(before), before.step, before.line.unit
    moved, stopped = due & (step.alpha > 0), jnp.asarray(False)
    if settings.stop is not None:
        stopped = moved & criteria.is_paused(before) & settings.stop(_without_history(packed))
    packed = packed._replace(scalars=packed.scalars.updated(_reported, stopped))
    point = packed.open()
    for observer in settings.observers:
        ended = due & (point.scalars.status != Status.RUNNING)
        observer(_without_history(packed), _largest_gradient(point, settings), moved, ended)
    if point.history is None:
        return packed
    step = step._replace(alpha=step.alpha / unit, mu=step.mu * unit)
    step = vectors.select(moved, step, no_step(unit))
    row = _row(point, settings, step, point.history.x is not None)
    started = due & (before.step.phase == Phase.STARTED) & (before.nit == 0)
    recorded = history.record(point.history, before.nit, row, moved | started)
    return PackedIterate.of(point._replace(history=recorded), packed.scalars)


def _reported(scalars: Scalars, stopped: Array) -> Scalars:
    status = first_true([(stopped, Status.STOPPED)], scalars.status)
    return dataclasses.replace(
        scalars, status=status, report_due=scalars.report_due & ~is_due(scalars)
    )


def _without_history(point: PackedIterate) -> PackedIterate:
    return point._replace(vectors=point.vectors._replace(history=None))


def with_history(
    point: Iterate, settings: Settings, kind: bool | str, maxiter: int | None
) -> Iterate:
    """The iterate with room for the history that the user asked for, and no other."""
    if maxiter is None:
        return point._replace(history=None)
    scalars = point.scalars
    row = _row(point, settings, no_step(scalars.line.unit), with_x=kind == "x")
    room = history.allocate(row, maxiter, point.history)
    missing = (scalars.nfev > 0) & jnp.isnan(room.fun[scalars.nit])
    return point._replace(history=history.record(room, scalars.nit, row, missing))


def _largest_gradient(point: Iterate, settings: Settings) -> Array:
    return criteria.optimality(point.evaluated(), settings) * point.scalars.line.unit


def _row(point: Iterate, settings: Settings, step_record: StepRecord, with_x: bool) -> History:
    return History(
        fun=point.users_fun,
        grad_norm=_largest_gradient(point, settings),
        nfev=point.scalars.nfev,
        njev=point.scalars.njev,
        x=point.evaluated().x if with_x else None,
        alpha=step_record.alpha,
        mu=step_record.mu,
        beta=step_record.beta,
        theta=step_record.theta,
    )
