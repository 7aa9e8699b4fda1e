"""Decides which starts of a loaded batch need no more work."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._batch.template import BatchTemplate, map_tasks
from scg_jax._core.status import Status
from scg_jax._core.vectors import select
from scg_jax._solver.recheck import recheck
from scg_jax._task.state import State, contents_of, is_loaded, to_iterate
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext


def with_outdated_starts_reopened(
    columns: list[Any], template: BatchTemplate, call: CallContext
) -> list[Any]:
    """A file does not say which objective, data, bounds or gtol its starts ran under."""
    start = template.task.start
    if template.task.penalty or not (isinstance(start, State) and is_loaded(start)):
        return columns
    found = call.run(_recheck_rows, columns, template)
    changed = dict(zip(*map(jax.tree.leaves, (_checked_fields(start), found)), strict=True))
    return [changed.get(at, column) for at, column in enumerate(columns)]


def _checked_fields(state: State) -> tuple[Any, ...]:
    contents = contents_of(state)
    return state.status, contents.x, state.fun, contents.jac, contents.aux


def _recheck_rows(columns: list[Array], template: BatchTemplate) -> Any:
    at_once = template.example(columns).examinations_at_once
    return map_tasks(_recheck_row, columns, template, at_once)


def _recheck_row(task: Task) -> Any:
    """An outdated start gets its new values now, as a limit may end it before it is evaluated."""
    task = jax.lax.stop_gradient(task)
    saved = cast(State, task.start)
    stands, x, (fun, gradient, aux) = recheck(to_iterate(saved), task.objective, task.settings())
    reopened = (jnp.int32(Status.RUNNING), x, fun, optax.tree.conj(gradient), aux)
    return select(stands | (saved.nfev == 0), _checked_fields(saved), reopened)
