"""Runs a plain call from the host, a slice of iterations at a time.

So Python can stop or save it, and a review is compiled only if the solve needs it. The path does
not depend on where the slices end.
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

from scg_jax._api.slice_programs import Part, flattened, programs_for
from scg_jax._core.placement import home_of
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._solver.examination import Kind
from scg_jax._solver.iterate import NEVER, Due
from scg_jax._solver.stopping.termination import FIRST_EXAMINATION
from scg_jax._task.observers import ProgressBar
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, State, contents_of, with_contents
from scg_jax._task.supervisor import Supervisor
from scg_jax._task.task import Task

SENT_EACH_TIME = 2**15  # bytes of a NumPy array, up to which that is faster than keeping a copy


def solve_in_slices(
    task: Task, supervisor: Supervisor, calls_python: bool, meanwhile: Callable[[], Any] | None
) -> Result:
    """`calls_python` says whether the program calls any function of the user's on the host.

    `meanwhile` is called while the programs are being compiled, if they are.
    """
    with supervisor.clock_stopped():
        solve = _SlicedSolve(task, supervisor, calls_python, meanwhile)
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
    solve.wait_for_compilations()
    return solve.result()


def is_slow_to_compile(task: Task) -> bool:
    """Whether its Hessian takes differences of gradients that are dear to compile, as an ODE's are.

    `gradient_at` then gives them, so that they are compiled only once.
    """
    objective = task.objective
    is_dear = objective.function.summary.has_while_loop
    return is_dear and not objective.has_second_derivatives(task.variables)


def gradient_at(task: Task, x: Vector) -> Vector:
    """By a solve of no iterations, which needs no program of its own."""
    task = dataclasses.replace(task, start=x, limits=task.limits._replace(maxiter=np.int32(0)))
    return _SlicedSolve(task, Supervisor(None, None), False, None).first_gradient()


class _SlicedSolve:
    def __init__(
        self,
        task: Task,
        supervisor: Supervisor,
        calls_python: bool,
        meanwhile: Callable[[], Any] | None,
    ) -> None:
        self._task, self._supervisor, self._calls_python = task, supervisor, calls_python
        self._constants, self._slices = task.structure.constants, 0
        self._programs, self._arrays = programs_for(task)
        self._iterate, self._compiling = self._programs.iterate(), list[Part]()
        self._nit = int(jax.device_get(task.start.nit)) if isinstance(task.start, State) else 0
        is_new, self._programs.is_new = self._programs.is_new, False
        if is_new:  # trace it while `prepare` compiles
            inputs = self._inputs(self._iterate, *self._programs.shapes, np.int32(0))
            self._iterate.program.run.eval_shape(*inputs)
        self._point = self._call(self._programs.prepare)[0]
        if home := home_of(self._arrays):  # or the first slice would move it, and compile again
            self._point = jax.device_put(self._point, home)
        for at in self._iterate.data_at:
            if isinstance(array := self._arrays[at], np.ndarray) and array.nbytes > SENT_EACH_TIME:
                self._arrays[at] = jax.device_put(array)
        if is_new:
            self._compile(self._iterate, *self._point, np.int32(0))
            if _is_sure_to_examine(task):
                self._compile_examination(self._programs.kinds[0])
            if meanwhile is not None:
                meanwhile()
            self._compile(self._programs.finish(), *self._point)
            self._iterate.program.wait()
        # Trust the speed of the last solve, unless there is a time limit or a host callback.
        is_known = not (supervisor.has_limit or calls_python)
        self._rate = self._iterate.program.iterations_per_second if is_known else 0.0

    @property
    def has_result(self) -> bool:
        return self._slices > 0 and not self._point[0].is_deleted()

    def run_slice(self) -> int:
        length, began = self._supervisor.slice_length(self._rate), time.perf_counter()
        pause_at = np.int32(min(self._nit + length, NEVER))
        with _interrupt_put_off(self._calls_python or self._supervisor.has_checkpoint):
            while True:
                self._point, report = self._call(self._iterate, *self._point, pause_at)
                status, nit, due, kind = _to_host(report)
                if due == Due.NOTHING:
                    break
                if due == Due.RESCALE:
                    self._point = self._call(self._programs.rescale(), *self._point)
                else:
                    self._examine(self._programs.kinds[kind])
            self._slices += 1
        self._rate = (nit - self._nit) / (time.perf_counter() - began)
        self._nit, self._iterate.program.iterations_per_second = nit, self._rate
        return status

    def first_gradient(self) -> Vector:
        self._point, _ = self._call(self._iterate, *self._point, np.int32(NEVER))
        return contents_of(self.result().state).jac

    def result(self) -> Result:
        """The constants of x have stayed out of the loop, so a frozen leaf is never copied."""
        leaves, structure = self._call(self._programs.finish(), *self._point)
        result: Result = structure.treedef.unflatten(leaves)
        if not self._constants:
            return result
        arrays = [c if isinstance(c, jax.Array) else jnp.array(c) for c in self._constants]
        state = with_contents(result.state, structure=ResultStructure(arrays))
        return Result(result.success, state)

    def cut_short(self) -> Result:
        result, status = self.result(), jax.device_put(np.int32(Status.TIME_LIMIT))
        return Result(result.success, dataclasses.replace(result.state, status=status))

    def wait_for_compilations(self) -> None:
        """So that none goes on behind the caller's back."""
        for part in self._compiling:
            part.program.wait()

    def _examine(self, kind: Kind) -> None:
        if kind not in self._programs.examined:
            with self._supervisor.clock_stopped():
                self._compile_examination(kind)
        measure = self._take_gradients if is_slow_to_compile(self._task) else self._take_products
        measured, structure = measure(kind)
        conclude = self._programs.conclude(kind, measured, structure)
        self._point = self._call(conclude, *self._point, *measured)

    def _take_products(self, kind: Kind) -> Any:
        *found, needs_differences = self._call(self._programs.measure(kind, False), *self._point)
        if _to_host(needs_differences):
            *found, _ = self._call(self._programs.measure(kind, True), *self._point)
        return found

    def _take_gradients(self, kind: Kind) -> Any:
        asking = self._call(self._programs.ask(kind, None, None), *self._point)
        while _to_host(asking.active):
            answer = (asking, gradient_at(self._task, asking.x))
            ask = self._programs.ask(kind, *answer)
            asking = self._call(ask, *self._point, *jax.tree.leaves(answer))
        return flattened(asking.measured)

    def _compile_examination(self, kind: Kind) -> None:
        self._programs.examined.add(kind)
        like, by_gradients = self._point[0], is_slow_to_compile(self._task)
        if by_gradients:
            first = self._programs.ask(kind, None, None)
        else:
            first = self._programs.measure(kind, False)
        self._compile(first, *self._point)
        if like.sharding.num_devices > 1:  # then only the compiler knows how the rest is sharded
            return
        found = first.program.run.eval_shape(*self._inputs(first, *self._point))
        sharding = like.sharding if like.committed else None
        found = jax.tree.map(lambda shape: shape.update(sharding=sharding), found)
        if by_gradients:
            ask = self._programs.ask(kind, found, found.x)
            self._compile(ask, *self._point, *jax.tree.leaves((found, found.x)))
        measured, structure = flattened(found.measured) if by_gradients else found[:2]
        self._compile(self._programs.conclude(kind, measured, structure), *self._point, *measured)

    def _compile(self, part: Part, *inputs: Any) -> None:
        part.program.compile_in_background(*self._inputs(part, *inputs))
        self._compiling.append(part)

    def _call(self, part: Part, *inputs: Any) -> Any:
        arrays = self._inputs(part, *inputs)
        if self._supervisor.has_limit:
            with self._supervisor.clock_stopped():
                part.program.wait()
                part.program.run.lower(*arrays).compile()
        part.program.wait()
        return part.program.run(*arrays)

    def _inputs(self, part: Part, *inputs: Any) -> list[Any]:
        return [*inputs, *[self._arrays[at] for at in part.data_at]]


def _is_sure_to_examine(task: Task) -> bool:
    """Only an examination can end it, and maxiter leaves it the time to come to one."""
    is_long = task.limits.maxiter >= min(FIRST_EXAMINATION, task.plan.first)
    return task.settings().termination.tests_curvature and bool(is_long)


def _to_host(array: jax.Array) -> Any:
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array).tolist()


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
