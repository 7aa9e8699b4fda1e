"""Runs a plain call a slice of iterations at a time, so that Python can stop it or save it.

Every slice is the same program, from a state to the next, and the path does not depend on where
they end. A short solve is one slice.
"""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._api.slice_programs import prepare
from scg_jax._core.status import Status
from scg_jax._task.observers import ProgressBar
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, State, with_contents
from scg_jax._task.supervisor import Supervisor
from scg_jax._task.task import Task


def solve_in_slices(task: Task, supervisor: Supervisor, calls_python: bool) -> Result:
    """`calls_python` says whether the program calls any function of the user's on the host."""
    with supervisor.clock_stopped():
        solve = _SlicedSolve(task, supervisor, calls_python)
    try:
        while solve.run_slice() == Status.RUNNING:
            if supervisor.is_out_of_time:
                return solve.cut_short()
            supervisor.checkpoint_if_due(solve.result)
    except KeyboardInterrupt:
        if solve.has_result:
            supervisor.checkpoint(solve.result)
        raise
    finally:
        if task.progress:
            ProgressBar.close_all()
    return solve.result()


class _SlicedSolve:
    def __init__(self, task: Task, supervisor: Supervisor, calls_python: bool) -> None:
        self._supervisor, self._calls_python = supervisor, calls_python
        self._constants, self._slices = task.structure.constants, 0
        self._programs, self._state, self._data = prepare(task)
        self._nit = int(jax.device_get(task.start.nit)) if isinstance(task.start, State) else 0
        is_watched = task.stop or task.callback or task.progress or task.history
        has_gtol = task.limits.gtol is not None and task.method.traits.safeguarded
        # Most of the program is for examinations, and is not compiled until a solve comes to one.
        self._use(examines=bool(is_watched or not has_gtol or isinstance(task.start, State)))

    def _use(self, examines: bool) -> None:
        self._program = self._programs.slice(examines)
        # Trust the speed of the last solve, unless there is a time limit or a host callback.
        is_known = not (self._supervisor.has_limit or self._calls_python)
        self._rate = self._program.iterations_per_second if is_known else 0.0
        if self._supervisor.has_limit:
            self._advance(0)  # which compiles

    @property
    def has_result(self) -> bool:
        return self._slices > 0 and not self._state[0].is_deleted()

    def run_slice(self) -> int:
        if self._slices == 1:  # NumPy data would be copied for every slice
            self._data = jax.device_put(self._data)
        length, began = self._supervisor.slice_length(self._rate), time.perf_counter()
        with _interrupt_put_off(self._calls_python or self._supervisor.has_checkpoint):
            status, nit = self._advance(length)
            self._slices += 1
        done, self._nit = nit - self._nit, nit
        self._rate = self._program.iterations_per_second = done / (time.perf_counter() - began)
        if status == Status.RUNNING and done < length:
            with self._supervisor.clock_stopped():
                self._use(examines=True)
        return status

    def _advance(self, length: int) -> list[int]:
        run = self._program.run
        self._state, self._success, report = run(*self._state, np.int32(length), *self._data)
        with jax.transfer_guard_device_to_host("allow"):
            return np.asarray(report).tolist()

    def result(self) -> Result:
        """The constants of x have stayed out of the loop, so a frozen leaf is never copied."""
        state = self._programs.state_of(self._state)
        if self._constants:
            arrays = [c if isinstance(c, jax.Array) else jnp.array(c) for c in self._constants]
            state = with_contents(state, structure=ResultStructure(arrays))
        return Result(self._success, state)

    def cut_short(self) -> Result:
        status = jax.device_put(np.int32(Status.TIME_LIMIT))
        return Result(self._success, dataclasses.replace(self.result().state, status=status))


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
