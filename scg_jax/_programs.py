"""The programs that `minimize` and `Solver` compile."""

from typing import Any

from scg_jax._batch.schedule import Request, Schedule
from scg_jax._batch.vmap_rule import Share, run_batchable
from scg_jax._implicit.rule import differentiable
from scg_jax._intake import Start, build_task
from scg_jax._options import Options
from scg_jax._result import Result
from scg_jax._state import State
from scg_jax._task import Task


def solve(
    options: Options,
    start: Start | State,
    args: tuple[Any, ...],
    request: Request | Schedule = Request(),  # noqa: B008 (it is frozen)
    share: Share | None = None,
) -> Result:
    """Under vmap, `request` says how to schedule the batch, and `share` how much of it to solve."""
    task = build_task(options, start, args)
    return differentiable(lambda task, share: run_batchable(task, request, share), task, share)


def solve_until_examination(options: Options, start: Start, args: tuple[Any, ...]) -> Result:
    return build_task(options, start, args).run_until_examination()


def carry_on(options: Options, state: State, args: tuple[Any, ...]) -> Result:
    return build_task(options, state, args).carry_on()


def init(options: Options, start: Start | State, args: tuple[Any, ...]) -> State:
    return differentiable(Task.begin, build_task(options, start, args)).state


def step(options: Options, state: State, args: tuple[Any, ...]) -> State:
    return differentiable(Task.step, build_task(options, state, args)).state
