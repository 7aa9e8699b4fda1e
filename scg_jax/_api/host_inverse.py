"""`hess_inv` for a plain call. NumPy does the algebra, so only the products are compiled."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from scg_jax._api.slice_stages import gradient_of, is_slow_to_compile
from scg_jax._core import flattening
from scg_jax._core.placement import home_of
from scg_jax._core.precision import Precision
from scg_jax._core.programs import call_compiled, find_program
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._implicit import inverse_hessian
from scg_jax._inputs.objective import Objective
from scg_jax._solver.curvature.inverse import FlatMinimum, by_differences, invert, is_spoilt
from scg_jax._task.state import InverseHessian, ResultStructure, State, contents_of
from scg_jax._task.task import Task

MOST_VARIABLES = 1024  # beyond which the algebra takes longer than compiling it for the device


class HostInverse:
    def __init__(self, task: Task) -> None:
        self._task, self._home = task, home_of(task)
        self._precision = Precision.of(task.variables, task.output_shapes[0].dtype)
        self._like = tuple((leaf.shape, leaf.dtype.name) for leaf in task.variables)
        self._size = flattening.size(task.variables)

    @classmethod
    def for_small(cls, task: Task) -> "HostInverse | None":
        is_small = flattening.size(task.variables) <= MOST_VARIABLES
        return cls(task) if is_small and task.penalty is None else None

    def compile_in_background(self) -> None:
        if is_slow_to_compile(self._task):
            return
        n, dtype = self._size, self._precision.dtype
        x, rows = np.zeros(n, dtype), np.zeros((n, n), dtype)
        if self._task.objective.has_second_derivatives(self._task.variables):
            program, arrays = self._find(_products, x, rows)
        else:
            program, arrays = self._find(_gradients, np.vstack([rows, rows]))
        program.compile_in_background(*arrays)

    def __call__(self, state: State) -> InverseHessian:
        scatter = partial(
            call_compiled, Objective.scatter, self._task.objective, contents_of(state).x
        )
        found = inverse_hessian.with_squares(
            self._inverse(state), self._task, lambda rank: np.asarray(scatter(rank))
        )
        return jax.device_put(found, self._home)

    def _inverse(self, state: State) -> Any:
        objective, n, dtype = self._task.objective, self._size, self._precision.dtype
        if jax.device_get(state.status) != Status.CONVERGED:
            return _on_host(np.full((n, n), np.nan, dtype), -1)
        at, eps = self._flat_solution(state), self._precision.eps
        is_exact = objective.has_second_derivatives(self._task.variables)
        with np.errstate(all="ignore"):
            if is_exact:
                found = invert(lambda x, rows, _: self._run(_products, x, rows), at, eps, True)
                is_exact = not is_spoilt(found[1], at)
            if not is_exact:
                products = by_differences(self._gradients, at)
                found = invert(products, at, eps, False)
        return _on_host(found[0].astype(dtype), found[1])

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        if not is_slow_to_compile(self._task):
            return self._run(_gradients, points)
        dtype, gradient = self._precision.dtype, gradient_of(self._task)
        jacs = (gradient(_unflatten(x, self._like)) for x in self._placed(list(points)))
        return np.stack(jax.device_get([_flatten(jac, dtype) for jac in jacs]))

    def _flat_solution(self, state: State) -> FlatMinimum:
        task = self._task.without(*inverse_hessian.UNREAD, "objective")
        task = dataclasses.replace(task, structure=ResultStructure([]))
        x, jac, *_ = contents_of(state)
        return jax.device_get(call_compiled(inverse_hessian.flat_solution, task, x, jac, state.fun))

    def _find(self, stage: Any, *inputs: np.ndarray) -> Any:
        return find_program(stage, (self._task.objective, self._like, *self._placed(inputs)))

    def _run(self, stage: Any, *inputs: np.ndarray) -> np.ndarray:
        dtype = self._precision.dtype
        program, arrays = self._find(stage, *(array.astype(dtype) for array in inputs))
        program.wait()
        return jax.device_get(program.run(*arrays))

    def _placed(self, arrays: Any) -> Any:
        return arrays if self._home is None else jax.device_put(arrays, self._home)


def _on_host(matrix: Any, rank: Any) -> InverseHessian:
    rank = np.int32(rank)
    return InverseHessian(matrix, rank)


def _products(objective: Objective, like: Any, x: Array, rows: Array) -> Array:
    push = objective.jac_derivative(flattening.unflatten(x, _kinds(like)))
    assert push is not None
    return inverse_hessian.on_rows(push, _kinds(like), _at_once(objective))(rows)


def _gradients(objective: Objective, like: Any, points: Array) -> Array:
    return inverse_hessian.on_rows(objective.jac, _kinds(like), _at_once(objective))(points)


@partial(jax.jit, static_argnums=1)
def _unflatten(x: Array, like: Any) -> Vector:
    return flattening.unflatten(x, _kinds(like))


@partial(jax.jit, static_argnums=1)
def _flatten(jac: Vector, dtype: Any) -> Array:
    return flattening.flatten([leaf.conj() for leaf in jac], dtype)


def _kinds(like: Any) -> Vector:
    return [jax.ShapeDtypeStruct(*kind) for kind in like]  # type: ignore[misc]


def _at_once(objective: Objective) -> int:
    """Under vmap, a loop takes far longer to compile than one more solve takes to run."""
    return 1 if objective.function.summary.has_while_loop else objective.evaluations_at_once()
