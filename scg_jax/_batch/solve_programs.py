"""The programs that `minimize` and `Solver` compile."""

from scg_jax._batch.schedule import Schedule
from scg_jax._batch.vmap_rule import UnpaddedRows, run_batchable
from scg_jax._implicit.rule import differentiable
from scg_jax._task.result import Result
from scg_jax._task.task import Task


def solve(
    task: Task,
    schedule: Schedule = Schedule(),  # noqa: B008 (it is frozen)
    share: UnpaddedRows | None = None,
) -> Result:
    """Under vmap, `schedule` says how to run the batch, and `share` how much of it to solve."""
    return differentiable(lambda task, share: run_batchable(task, schedule, share), task, share)


def init(task: Task) -> Result:
    return differentiable(Task.begin, task)


def step(task: Task) -> Result:
    return differentiable(Task.step, task)
