"""Makes `vmap` of a solve use a batch driver in place of the nested loop."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch import drivers
from scg_jax._batch.progress import Reporter
from scg_jax._batch.schedule import ACCELERATOR_PASSES, SERIAL, Schedule, choose
from scg_jax._batch.task_batch import TaskBatch
from scg_jax._core import shards
from scg_jax._core.deferred import by_platform
from scg_jax._task.result import Result
from scg_jax._task.task import Task


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnpaddedRows:
    """Says that a batch is a padded part of a larger one."""

    count: Any  # the tasks that are not padding
    total: int = dataclasses.field(metadata={"static": True})  # what a progress bar counts to


def run_batchable(task: Task, schedule: Schedule, share: UnpaddedRows | None) -> Result:
    if task.objective.function.summary.uses_outer_context:  # which a custom_vmap would hide
        return task.run()
    leaves, treedef = jax.tree.flatten(task)
    return _run(TaskBatch(treedef, leaves, (), ((),) * len(leaves)), schedule, share)


def _run(tasks: TaskBatch, schedule: Schedule, share: UnpaddedRows | None) -> Result:
    """Each enclosing `vmap` adds an axis to the one batch, so nested ones share a driver."""
    # The rule outlives the trace, so it may hold no tracer.
    arrays, tasks = tasks.leaves, dataclasses.replace(tasks, leaves=[])

    @jax.custom_batching.custom_vmap
    def run(leaves: list[Array], share: UnpaddedRows | None) -> Result:
        task = tasks.treedef.unflatten(leaves)
        with shards.solving_along(task.axes):
            if not tasks.shape:
                return tasks.solve_one(task)
            return _drive(dataclasses.replace(tasks, leaves=leaves), schedule, share)

    @run.def_vmap
    def add_axis(size: int, batched: Any, leaves: list[Array], share: UnpaddedRows | None) -> Any:
        varies = tuple((new, *old) for new, old in zip(batched[0], tasks.varies, strict=True))
        wider = dataclasses.replace(tasks, leaves=leaves, shape=(size, *tasks.shape), varies=varies)
        # A count is of one axis; past that, the padding is solved too.
        result = _run(wider, schedule, None if tasks.shape else share)
        return result, jax.tree.map(lambda _: True, result)

    return run(arrays, share)


def _drive(tasks: TaskBatch, schedule: Schedule, share: UnpaddedRows | None) -> Result:
    task = tasks.example()
    total = tasks.size if share is None else share.total
    reporter = Reporter(total, enabled=task.progress)
    count = None if share is None else share.count
    quiet = jax.tree.structure(dataclasses.replace(task, progress=False))
    tasks = dataclasses.replace(tasks, treedef=quiet)
    if tasks.size == 0:
        return tasks.over_all(lambda task: task.result(task.first_iterate()))
    if tasks.is_sharded() and count is None and task.callback is None:
        return drivers.lockstep(tasks, reporter, ACCELERATOR_PASSES)

    def drive(chosen: Schedule, leaves: list[Array], count: Array | None) -> Result:
        tasks = dataclasses.replace(bare, leaves=leaves)
        if chosen != SERIAL and chosen.lanes == tasks.size and count is None:
            return drivers.lockstep(tasks, reporter, chosen.passes)
        wanted = jnp.asarray(tasks.size if count is None else count, jnp.int32)
        if chosen == SERIAL:
            return drivers.serial(tasks, wanted, reporter)
        return drivers.pool(tasks, wanted, reporter, chosen.lanes or 1, chosen.passes)

    bare = dataclasses.replace(tasks, leaves=[])  # as `drive` may outlive the trace
    if schedule.on_cpu is not None:
        return drive(choose(schedule, tasks, schedule.on_cpu), tasks.leaves, count)
    on_cpu, elsewhere = (choose(schedule, tasks, on_cpu) for on_cpu in (True, False))
    if on_cpu == elsewhere:
        return drive(on_cpu, tasks.leaves, count)
    return by_platform(partial(drive, on_cpu), partial(drive, elsewhere), tasks.leaves, count)
