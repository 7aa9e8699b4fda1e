"""Runs a plain call from the host, a slice of iterations at a time.

So Python can stop or save it, and a review is compiled only if the solve needs it. The path does
not depend on where the slices end.
"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from scg_jax._api.slice_stages import Stages
from scg_jax._core.status import Status
from scg_jax._solver.iterate import NEVER, Due
from scg_jax._task.observers import ProgressBar
from scg_jax._task.result import Result
from scg_jax._task.state import State
from scg_jax._task.supervisor import Pace, Supervisor
from scg_jax._task.task import Task


def solve_in_slices(
    task: Task, supervisor: Supervisor, calls_python: bool, meanwhile: Callable[[], Any] | None
) -> Result:
    """`calls_python` says whether the program calls any function of the user's on the host.

    `meanwhile` is called while the programs are being compiled, if they are.
    """
    with supervisor.clock_stopped():
        stages = Stages(task, supervisor)
        point = stages.begin(meanwhile)
    nit = int(jax.device_get(task.start.nit)) if isinstance(task.start, State) else 0
    has_result = False

    def advance(length: int) -> tuple[int, int]:
        nonlocal point, nit, has_result
        before, pause_at = nit, min(nit + length, NEVER)
        with _interrupt_put_off(calls_python or supervisor.has_checkpoint):
            has_result = False
            point, (status, nit, due, kind) = stages.iterate(point, pause_at)
            while due != Due.NOTHING:
                point = stages.review(point, due, kind)
                point, (status, nit, due, kind) = stages.iterate(point, pause_at)
            has_result = True
        return nit - before, status == Status.RUNNING

    def result() -> Result:
        return stages.result(point)

    # Trust the speed of the last solve, unless there is a time limit or a host callback.
    pace = Pace() if supervisor.has_limit or calls_python else stages.pace
    try:
        for running in supervisor.slices(advance, pace):
            if running and supervisor.is_out_of_time:
                return _cut_short(result())
            if running:
                supervisor.checkpoint_if_due(result)
    except KeyboardInterrupt:
        if has_result:
            supervisor.checkpoint(result)
        raise
    finally:
        if task.progress:
            ProgressBar.close_all()
    stages.wait_for_compilations()
    return result()


def _cut_short(result: Result) -> Result:
    status = jax.device_put(np.int32(Status.TIME_LIMIT))
    return Result(result.success, dataclasses.replace(result.state, status=status))


@contextlib.contextmanager
def _interrupt_put_off(wanted: bool) -> Iterator[None]:
    """A first Ctrl-C waits for the slice, whose state it would lose. A second does not."""
    handler = signal.getsignal(signal.SIGINT) if wanted else None
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[Any] = []

    def note(*arguments: Any) -> None:
        caught.extend(arguments)
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(*caught)
