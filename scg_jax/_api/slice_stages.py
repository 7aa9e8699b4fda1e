"""The stages of a plain call, as the host calls them, and the order in which they are compiled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from scg_jax._api.slice_programs import Part, flattened, programs_for
from scg_jax._core.aliasing import snapshot
from scg_jax._core.placement import home_of, to_host
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature.measurement import Asking, take_gradients
from scg_jax._solver.examination import Kind
from scg_jax._solver.iterate import NEVER, Due
from scg_jax._solver.stopping.termination import FIRST_EXAMINATION
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, contents_of, with_contents
from scg_jax._task.supervisor import Supervisor
from scg_jax._task.task import Task

SENT_EACH_TIME = 2**15  # bytes of a NumPy array, up to which that is faster than keeping a copy

Point = list[Array]  # the leaves of an iterate


def is_slow_to_compile(task: Task) -> bool:
    """Whether its Hessian takes differences of gradients that are dear to compile, as an ODE's are.

    `gradient_of` then gives them, so that they are compiled only once.
    """
    objective = task.objective
    is_dear = objective.function.summary.has_while_loop and task.penalty is None
    return is_dear and not objective.has_second_derivatives(task.variables)


def gradient_of(task: Task) -> Callable[[Vector], Vector]:
    """By solves of no iterations, which need no program of their own."""
    limits = task.limits._replace(maxiter=np.int32(0))
    evaluation = dataclasses.replace(task, start=task.variables, limits=limits)
    stages = Stages(evaluation, Supervisor(None, None))

    def gradient(x: Vector) -> Vector:
        evaluated, _ = stages.iterate(stages.prepare(x), NEVER)
        return contents_of(stages.result(evaluated).state).jac

    return gradient


class Stages:
    """The programs for a task, with its arrays. Those that return a point use up the last."""

    def __init__(self, task: Task, supervisor: Supervisor) -> None:
        self._task, self._supervisor, self._compiling = task, supervisor, list[Part]()
        self._programs, self._arrays = programs_for(task)
        self.pace, self._home = self._programs.pace, home_of(self._arrays)
        for at in self._programs.iterate().data_at:
            if isinstance(array := self._arrays[at], np.ndarray) and array.nbytes > SENT_EACH_TIME:
                self._arrays[at] = jax.device_put(array)

    def begin(self, meanwhile: Callable[[], Any] | None) -> Point:
        """The first point. What a new kind of solve is sure to need is compiled side by side."""
        programs, iterate = self._programs, self._programs.iterate()
        if not programs.is_new:
            return self.prepare()
        programs.is_new = False
        # It is traced while `prepare` compiles.
        iterate.program.run.eval_shape(*self._inputs(iterate, *programs.shapes, np.int32(0)))
        point = self.prepare()
        self._compile(iterate, *point, np.int32(0))
        if self._task.penalty is not None:
            self._compile(programs.end_round(), *point)
        if _is_sure_to_examine(self._task):
            self._compile_examination(point, programs.kinds[0])
        if meanwhile is not None:
            meanwhile()
        self._compile(programs.finish(), *point)
        iterate.program.wait()
        return point

    def prepare(self, x: Vector | None = None) -> Point:
        """`x` takes the place of the start, which must then be no state."""
        if x is not None:
            self._arrays[: len(x)] = x
        point = self._call(self._programs.prepare)[0]
        # Otherwise the first slice would move it, and be compiled again.
        return point if self._home is None else jax.device_put(point, self._home)

    def iterate(self, point: Point, pause_at: int) -> tuple[Point, list[int]]:
        point, report = self._call(self._programs.iterate(), *point, np.int32(pause_at))
        return point, to_host(report)

    def review(self, point: Point, due: int, kind_index: int) -> Point:
        if due == Due.ROUND:
            return self._call(self._programs.end_round(), *point)
        if due == Due.RESCALE:
            return self._call(self._programs.rescale(), *point)
        return self._examine(point, kind_index)

    def _examine(self, point: Point, kind_index: int) -> Point:
        kind = self._programs.kinds[kind_index]
        if kind not in self._programs.examined:
            with self._supervisor.clock_stopped():
                self._compile_examination(point, kind)
        if is_slow_to_compile(self._task):
            ask = functools.partial(self._ask, point, kind)
            measured, structure = flattened(take_gradients(ask, self._gradient))
        else:
            measured, structure, doubted = self._call(self._programs.measure(kind, False), *point)
            if to_host(doubted):
                measured, structure, _ = self._call(self._programs.measure(kind, True), *point)
        return self._call(self._programs.conclude(kind, measured, structure), *point, *measured)

    def result(self, point: Point) -> Result:
        """The constants of x have stayed out of the loop, so one on the device is never copied."""
        leaves, structure = self._call(self._programs.finish(), *point)
        result: Result = structure.treedef.unflatten(leaves)
        if not (constants := self._task.structure.constants):
            return result
        state = with_contents(result.state, structure=ResultStructure(snapshot(constants)))
        return Result(result.success, state)

    def wait_for_compilations(self) -> None:
        """So that none goes on behind the caller's back."""
        for part in self._compiling:
            part.program.wait()

    @functools.cached_property
    def _gradient(self) -> Callable[[Vector], Vector]:
        return gradient_of(self._task)

    def _ask(self, point: Point, kind: Kind, *answer: Any) -> Asking:
        return self._call(self._programs.ask(kind, *answer), *point, *jax.tree.leaves(answer))

    def _compile_examination(self, point: Point, kind: Kind) -> None:
        programs, like, by_gradients = self._programs, point[0], is_slow_to_compile(self._task)
        programs.examined.add(kind)
        first = programs.ask(kind, None, None) if by_gradients else programs.measure(kind, False)
        self._compile(first, *point)
        if like.sharding.num_devices > 1:  # then only the compiler knows how the rest is sharded
            return
        found = first.program.run.eval_shape(*self._inputs(first, *point))
        sharding = like.sharding if like.committed else None
        found = jax.tree.map(lambda shape: shape.update(sharding=sharding), found)
        if by_gradients:
            answer = found, found.x
            self._compile(programs.ask(kind, *answer), *point, *jax.tree.leaves(answer))
        measured, structure = flattened(found.measured) if by_gradients else found[:2]
        self._compile(programs.conclude(kind, measured, structure), *point, *measured)

    def _compile(self, part: Part, *inputs: Any) -> None:
        part.program.compile_in_background(*self._inputs(part, *inputs))
        self._compiling.append(part)

    def _call(self, part: Part, *inputs: Any) -> Any:
        arrays = self._inputs(part, *inputs)
        if self._supervisor.has_limit:
            with self._supervisor.clock_stopped():
                part.program.compiled(*arrays)
        part.program.wait()
        return part.program.run(*arrays)

    def _inputs(self, part: Part, *inputs: Any) -> list[Any]:
        return [*inputs, *[self._arrays[at] for at in part.data_at]]


def _is_sure_to_examine(task: Task) -> bool:
    """Only an examination can end it, and maxiter leaves it the time to come to one."""
    is_long = task.limits.maxiter >= min(FIRST_EXAMINATION, task.plan.first)
    return task.settings().tests_curvature and task.stop is None and bool(is_long)
