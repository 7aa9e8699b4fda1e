"""Decides which starts of a loaded batch need no more work."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch.template import BatchTemplate, map_tasks
from scg_jax._core import shards
from scg_jax._core.status import Status
from scg_jax._solver.stopping import criteria, verdict
from scg_jax._task.state import State, is_loaded, to_iterate
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext


def with_outdated_starts_reopened(
    columns: list[Any], template: BatchTemplate, call: CallContext
) -> list[Any]:
    """A file does not say which objective, data, bounds or gtol its starts finished under."""
    start: Any = template.task.start
    if not (isinstance(start, State) and is_loaded(start)):
        return columns
    statuses = call.run(_checked_statuses, columns, template)
    return [statuses if at == start.status else column for at, column in enumerate(columns)]


def _checked_statuses(columns: list[Array], template: BatchTemplate) -> Array:
    at_once = template.task.objective.evaluations_at_once()
    return map_tasks(_checked_status, columns, template, at_once)


def _checked_status(task: Task) -> Array:
    task = jax.lax.stop_gradient(task)
    saved = to_iterate(cast(State, task.start))
    with shards.solving_along(task.axes):
        stands = verdict.still_stands(saved, task.objective, task.settings())
    keeps = stands | criteria.is_paused(saved.scalars)
    return jnp.where(keeps, saved.scalars.status, Status.RUNNING.value)
