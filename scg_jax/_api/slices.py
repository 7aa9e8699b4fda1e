"""Runs a plain call a slice of iterations at a time, so that Python can stop it or save it.

Every slice is the same program, from a state to the next, and the path does not depend on where
they end. A short solve is one slice.
"""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.programs import call_compiled, find_program
from scg_jax._core.status import Status
from scg_jax._task.observers import ProgressBar
from scg_jax._task.result import Result
from scg_jax._task.state import State, Structure, with_contents
from scg_jax._task.supervisor import Supervisor
from scg_jax._task.task import Task

_NO_CONSTANTS = Structure([])
_NOT_PREPARED: dict[str, Any] = dict.fromkeys(("objective", "stop", "rule", "callback"))


def solve_in_slices(task: Task, supervisor: Supervisor, calls_python: bool) -> Result:
    """`calls_python` says whether the program calls any function of the user's on the host."""
    with supervisor.clock_stopped():
        solve = _SlicedSolve(task, supervisor, calls_python)
    try:
        while solve.run_slice() == Status.RUNNING:
            if supervisor.is_out_of_time:
                return solve.cut_short(Status.TIME_LIMIT)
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
        self._supervisor, self._calls_python, self._structure = (
            supervisor,
            calls_python,
            task.structure,
        )
        is_watched = task.stop or task.callback or task.progress or task.history
        has_gtol = task.limits.gtol is not None and task.method.traits.safeguarded
        # Most of the program is for examinations, and is not compiled until a solve comes to one.
        may_need_none = has_gtol and not is_watched and not isinstance(task.start, State)
        start = task.start
        if isinstance(start, State):
            start = with_contents(start, structure=_NO_CONSTANTS)
        blank = dataclasses.replace(task, start=start, structure=_NO_CONSTANTS, **_NOT_PREPARED)
        self._result: Result = call_compiled(Task.prepare, blank)
        self._task = dataclasses.replace(task, start=[])
        self._nit = int(jax.device_get(start.nit)) if isinstance(start, State) else 0
        self._slices = 0
        self._use(_run_until_examination if may_need_none else _run)

    def _use(self, stage: Callable[[State, Any, Task], Result]) -> None:
        state = self._result.state
        donated = len(jax.tree.leaves(state))
        self._program, arrays = find_program(stage, (state, np.int32(0), self._task), (), donated)
        self._data = arrays[donated + 1 :]
        # The last solve's speed is a fair guess, unless time is short or Python code has a say.
        is_known = not (self._supervisor.has_limit or self._calls_python)
        self._rate = self._program.iterations_per_second if is_known else 0.0
        if self._supervisor.has_limit:
            self._advance(0)  # which compiles

    @property
    def has_result(self) -> bool:
        return self._slices > 0 and not self._result.state.status.is_deleted()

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
                self._use(_run)
        return status

    def _advance(self, length: int) -> tuple[int, int]:
        leaves = jax.tree.leaves(self._result.state)
        self._result = self._program.run(*leaves, np.int32(length), *self._data)
        status, nit = jax.device_get((self._result.state.status, self._result.state.nit))
        return int(status), int(nit)

    def result(self) -> Result:
        """The constants of x have stayed out of the loop, so a frozen leaf is never copied."""
        constants = [
            leaf if isinstance(leaf, jax.Array) else jnp.array(leaf)
            for leaf in self._structure.constants
        ]
        state = with_contents(self._result.state, structure=Structure(constants))
        return Result(self._result.success, state)

    def cut_short(self, status: Status) -> Result:
        result = self.result()
        code = jax.device_put(np.int32(status))
        return Result(result.success, dataclasses.replace(result.state, status=code))


def _run(state: State, length: Any, task: Task) -> Result:
    return _without_constants(dataclasses.replace(task, start=state, slice_length=length).run())


def _run_until_examination(state: State, length: Any, task: Task) -> Result:
    task = dataclasses.replace(task, start=state, slice_length=length)
    return _without_constants(task.run_until_examination())


def _without_constants(result: Result) -> Result:
    return Result(result.success, with_contents(result.state, structure=_NO_CONSTANTS))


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
