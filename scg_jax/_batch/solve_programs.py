"""The programs that `minimize` and `Solver` compile."""

from collections.abc import Callable
from typing import Any

from scg_jax._batch.schedule import Schedule
from scg_jax._batch.vmap_rule import UnpaddedRows, run_batchable
from scg_jax._core.memory import checked_under_vmap
from scg_jax._implicit.rule import differentiable
from scg_jax._task.result import Result
from scg_jax._task.state import contents_of, with_contents
from scg_jax._task.task import Task


def solve(
    task: Task,
    schedule: Schedule = Schedule(),  # noqa: B008 (it is frozen)
    share: UnpaddedRows | None = None,
) -> Result:
    """Under vmap, `schedule` says how to run the batch, and `share` how much of it to solve."""
    return _run(lambda task, share: run_batchable(task, schedule, share), task, share)


def init(task: Task) -> Result:
    return _run(Task.begin, task)


def step(task: Task) -> Result:
    return _run(Task.step, task)


def _run(run: Callable[..., Result], task: Task, *extras: Any) -> Result:
    def guarded(task: Task, *extras: Any) -> Result:
        result = run(task, *extras)
        if (history := contents_of(result.state).history) is None:
            return result
        history = history._replace(fun=checked_under_vmap(history.fun, task.history_guard()))
        return Result(result.success, with_contents(result.state, history=history))

    return differentiable(guarded, task, *extras)
