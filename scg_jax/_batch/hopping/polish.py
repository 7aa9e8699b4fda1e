"""Solves in full from the points that the teams have kept, and ranks what passes the test."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping import descent
from scg_jax._batch.hopping.archive import KEPT, Archive
from scg_jax._batch.rows import take_rows
from scg_jax._batch.schedule import Schedule
from scg_jax._batch.template import BatchTemplate, solve_rows
from scg_jax._batch.vmap_rule import UnpaddedRows
from scg_jax._core import flattening, shards
from scg_jax._core.precision import Precision
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._solver.iterate import as_int32
from scg_jax._task.result import Result
from scg_jax._task.state import SearchRecord, contents_of, to_iterate, with_contents
from scg_jax._task.task import Task


class Finds(NamedTuple):
    """Those of any number of teams, end to end."""

    minima: Archive
    failures: Archive  # the lowest of each team
    hops: Array


class Starts(NamedTuple):
    """Those of the solves, lowest first."""

    rows: Archive
    columns: Vector  # their x
    is_real: Array  # or else a row only repeats the first
    has_failed: Array  # as a hop
    hops: Array


class Polished(NamedTuple):
    result: Result  # with KEPT rows, of which those past the last minimum have a count of 0
    archive: Archive  # the same rows, for a search that goes on
    origin: Vector  # x0 in each row


def template_for(task: Task, schedule: Schedule) -> BatchTemplate:
    places: list[Any] = list(range(len(task.variables)))
    return BatchTemplate(dataclasses.replace(task, start=places), schedule)


def polish(finds: Finds, task: Task, schedule: Schedule) -> Polished:
    """As one program."""
    with shards.solving_along(task.axes):
        starts = choose_starts(finds, task.variables)
        count = UnpaddedRows(jnp.sum(starts.is_real, dtype=jnp.int32), len(starts.is_real))
        solved = solve_rows(
            starts.columns, None if task.axes else count, template_for(task, schedule)
        )
        return report(solved, starts, task.variables)


def choose_starts(finds: Finds, x0: Vector) -> Starts:
    """The lowest failure may be a minimum after all, or with nothing else show what is wrong."""
    minima = archives.with_rows(archives.empty(finds.minima.x[0]), finds.minima)
    failure, lowest = archives.lowest(finds.failures), jnp.min(minima.fun)
    failure = failure._replace(fun=jnp.where(failure.fun < lowest, failure.fun, jnp.inf))
    rows = archives.joined(archives.as_table(failure), minima)
    order = jnp.argsort(rows.fun, stable=True)
    is_real = (rows.fun[order] < jnp.inf) | (jnp.arange(len(order)) == 0)
    rows = archives.row_at(rows, jnp.where(is_real, order, order[0]))
    columns = jax.vmap(partial(flattening.unflatten, like=x0))(rows.x)
    rows = rows._replace(arrivals=jnp.maximum(rows.arrivals, 1))
    return Starts(rows, columns, is_real, order == 0, jnp.sum(finds.hops, dtype=jnp.int32))


def report(solved: Result, starts: Starts, x0: Vector) -> Polished:
    # From where a hop has run away to, no solve can see f fall without limit again.
    far, rows = Precision.of(x0, solved.fun.dtype).huge ** 0.5, starts.rows
    has_run_away = (rows.fun < -far) | ((jnp.abs(rows.x).max(axis=1) > far) & (rows.fun < jnp.inf))
    is_unbounded = has_run_away & starts.has_failed
    status = jnp.where(is_unbounded, as_int32(Status.UNBOUNDED), solved.status)
    success = (status == Status.CONVERGED) & starts.is_real
    solved = Result(success, dataclasses.replace(solved.state, status=status))
    order, archive = _ranked(jax.lax.stop_gradient(solved), starts.rows, starts.is_real)
    state, is_kept = (
        jax.tree.map(lambda leaf: take_rows(leaf, order), solved.state),
        archive.arrivals > 0,
    )
    state = dataclasses.replace(
        with_contents(
            state, search=SearchRecord(archive.arrivals, jnp.broadcast_to(starts.hops, KEPT))
        ),
        fun=jnp.where(is_kept, state.fun, jnp.inf),
        status=jnp.where(is_kept, state.status, as_int32(Status.RUNNING)),
    )
    origin = [jnp.broadcast_to(leaf, (KEPT, *leaf.shape)) for leaf in x0]
    return Polished(Result(state.status == Status.CONVERGED, state), archive, origin)


def _ranked(solved: Result, starts: Archive, is_real: Array) -> tuple[Array, Archive]:
    """The rows to report. A failure is among them only if it is the best point that is known."""
    dtype, contents = starts.fun.dtype, contents_of(solved.state)
    scalars = jax.vmap(lambda state: to_iterate(state).scalars)(solved.state)
    noise = jnp.nan_to_num(descent.noise_in(scalars, scalars.examination.xhx), posinf=0)
    rows = starts._replace(
        fun=solved.fun.astype(dtype),
        x=jax.vmap(partial(flattening.flatten, dtype=dtype))(contents.x),
        noise=noise,
        tolerance=jnp.maximum(starts.tolerance, noise),
    )
    passed = rows._replace(fun=jnp.where(solved.success, rows.fun, jnp.inf))
    minima = archives.with_rows(archives.empty(rows.x[0]), passed)
    minima = archives.row_at(minima, jnp.argsort(minima.fun))
    sources = jnp.argmax(minima.fun[:, None] == passed.fun[None], axis=1)

    is_sound = is_real & jnp.isfinite(rows.fun) & (solved.status != Status.NONFINITE)
    if contents.rows is not None:
        is_sound &= contents.rows.is_feasible
    failed = jnp.where(is_sound & ~solved.success, rows.fun, jnp.inf)
    source = jnp.argmin(failed)
    failure, best = archives.row_at(rows._replace(fun=failed), source), archives.row_at(minima, 0)
    leads = (failure.fun < best.fun - best.tolerance) | (best.fun == jnp.inf)
    both = archives.joined(archives.as_table(failure), minima)
    places = jnp.arange(KEPT) + jnp.where(leads, 0, 1)
    return jnp.append(source, sources)[places], archives.row_at(both, places)
