"""Works out `hess_inv` once a task is solved, and gives it a derivative of its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._core.mapping import map_in_batches
from scg_jax._core.memory import require_memory
from scg_jax._core.precision import Precision
from scg_jax._core.status import Status
from scg_jax._core.vectors import Operator, Vector
from scg_jax._implicit.reduced import reduce
from scg_jax._inputs.objective import Objective
from scg_jax._solver.curvature.inverse import (
    FlatMinimum,
    Products,
    by_differences,
    difference_step,
    invert,
    is_spoilt,
)
from scg_jax._solver.region import Region
from scg_jax._task.result import Result
from scg_jax._task.state import (
    InverseHessian,
    State,
    contents_of,
    public_part,
    with_contents,
)
from scg_jax._task.task import Task

MATRICES = 10  # of n by n, that are alive at once
JACOBIANS = 4
UNREAD = ("start", "stop", "rule", "callback", "preconditioner")  # fields of the task


def added_to(result: Result, find: Callable[[State], InverseHessian]) -> Result:
    """It is no part of the solve's program, which is thus the same without it."""
    state, is_free = result.state, contents_of(result.state).rows is None
    found = find(public_part(state) if is_free else with_contents(state, history=None))
    return Result(result.success, with_contents(result.state, inverse_hessian=found))


def failed(task: Task) -> InverseHessian:
    """What `inverse_hessian` gives for a solve that has not succeeded."""
    n, dtype = _size_and_dtype(task)
    found = InverseHessian(jnp.full((n, n), jnp.nan, dtype), jnp.int32(-1))
    return with_squares(found, task, lambda _: jnp.full((), jnp.nan, dtype))


def with_squares(
    found: InverseHessian, task: Task, scatter: Callable[[Any], Any]
) -> InverseHessian:
    """With what `standard_errors` needs to know of a sum of squares. `scatter` takes the rank."""
    if (squares := task.objective.squares) is None:
        return found
    observations: Any = np.int32(squares.rows)
    found = found._replace(observations=observations)
    if not squares.is_robust:
        return found
    return found._replace(scatter=scatter(found.rank).astype(found.matrix.dtype))


def require_room(task: Task, solves: int = 1) -> None:
    n, dtype = _size_and_dtype(task)
    rows = task.penalty.size if task.penalty else 0
    require_memory(
        ((MATRICES + solves) * n + JACOBIANS * rows) * n * dtype.itemsize,
        f"hess_inv for {n:,} variables" + f" in each of {solves:,} solves" * (solves > 1),
        "Leave it out, or hold most of the variables with fixed=.",
    )


def solves_at_once(task: Task) -> int:
    """How many solves of a batch there is room to treat together."""
    n = flattening.size(task.variables)
    return task.objective.evaluations_at_once(extra_bytes=MATRICES * 8 * n) // n


def inverse_hessian(task: Task, state: State) -> InverseHessian:
    contents = contents_of(state)
    precision = Precision.of(contents.x, state.fun.dtype)
    objective: Any = task.objective
    if task.penalty is None:
        at = flat_solution(task, contents.x, contents.jac, state.fun)
    else:
        objective, at = reduce(task, state, flat_solution)
    like = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in contents.x]
    is_exact = objective.jac_derivative(contents.x) is not None
    may_hold_variables = type(task.region) is not Region

    @jax.custom_jvp
    def inverse(objective: Objective, at: FlatMinimum, has_failed: Array) -> InverseHessian:
        products = _products(objective, at, like)
        if is_exact and may_hold_variables:
            differences = _differences(objective, at, like)
            matrix, rank = _invert_either_way(products, differences, at, precision.eps, has_failed)
        else:
            matrix, rank = invert(products, at, precision.eps, is_exact)
        rank = jnp.where(has_failed, -1, rank).astype(jnp.int32)
        return InverseHessian(jnp.where(has_failed, jnp.nan, matrix), rank)

    @inverse.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        """d(H^-1) = -H^-1 dH H^-1, where the entries that are NaN count as 0."""
        objective, at, _ = primals
        found = inverse(*primals)
        rows = jnp.nan_to_num(found.matrix)

        def times_rows(objective: Objective, x: Array) -> Array:
            lengths = jnp.sqrt(jnp.where(jnp.diagonal(rows) > 0, jnp.diagonal(rows), 1))
            steps = difference_step(precision.eps) * jnp.sqrt(jnp.abs(at.fun)) / lengths
            return _products(objective, at, like)(x, rows, steps)

        change = jax.jvp(times_rows, (objective, at.x), (tangents[0], tangents[1].x))[1]
        change = -jnp.matmul(jnp.where(at.free[None], change, 0), rows, precision="highest")
        return found, InverseHessian(change, jax.custom_derivatives.zero_from_primal(found.rank))

    found = inverse(objective, at, state.status != Status.CONVERGED)
    found = found if task.penalty is None else objective.expanded(found)
    return with_squares(found, task, lambda rank: task.objective.scatter(contents.x, rank))


def _size_and_dtype(task: Task) -> tuple[int, Any]:
    x = task.variables
    return flattening.size(x), Precision.of(x, task.output_shapes[0].dtype).dtype


def flat_solution(task: Task, x: Vector, jac: Vector, fun: Array) -> FlatMinimum:
    dtype, pinned = Precision.of(x, fun.dtype).dtype, task.pinned(x, jac)
    flat = flattening.flatten(x, dtype)
    lower, upper = (
        flattening.flatten(task.region.project(flattening.unflatten(far, x)), dtype)
        for far in (jnp.full_like(flat, -jnp.inf), jnp.full_like(flat, jnp.inf))
    )
    sides = jnp.zeros_like(flat) if pinned is None else flattening.flatten_sizes(pinned, x, dtype)
    gradient = flattening.flatten(optax.tree.conj(jac), dtype)
    return FlatMinimum(flat, fun.astype(dtype), gradient, sides == 0, lower, upper)


def on_rows(function: Operator, like: list[Any], at_once: int) -> Callable[[Array], Array]:
    """A derivative of the objective, applied to each row of a real matrix."""

    def on_row(row: Array) -> Array:
        output = function(flattening.unflatten(row, like))
        return flattening.flatten(optax.tree.conj(output), row.dtype)

    return lambda rows: map_in_batches(on_row, rows, at_once)


def _products(objective: Objective, at: FlatMinimum, like: list[Any]) -> Products:
    def products(x: Array, rows: Array, steps: Array) -> Array:
        push = objective.jac_derivative(flattening.unflatten(x, like))
        if push is None:
            return _differences(objective, at, like)(x, rows, steps)
        return on_rows(push, like, objective.evaluations_at_once())(rows)

    return products


def _differences(objective: Objective, at: FlatMinimum, like: list[Any]) -> Products:
    return by_differences(on_rows(objective.jac, like, objective.evaluations_at_once()), at)


def _invert_either_way(
    exact: Products, differences: Products, at: FlatMinimum, eps: float, has_failed: Array
) -> tuple[Array, Array]:
    """By autodiff, and again by differences if need be. The algebra is compiled only once."""

    def attempt(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        is_exact = index == 0

        def run(_: Any) -> Any:
            products = functools.partial(shards.cond, is_exact, exact, differences)
            matrix, rank = invert(products, at, eps, is_exact)
            return False, (matrix, rank.astype(jnp.int32))

        # Under vmap a branch would always run, but a loop runs only if some lane needs it.
        is_wanted = ~has_failed & (is_exact | is_spoilt(found[1], at))
        return shards.while_loop(lambda carry: carry[0], run, (is_wanted, found))[1]

    blank = jnp.zeros((len(at.x),) * 2, at.x.dtype), jnp.int32(0)
    return shards.fori_loop(0, 2, attempt, blank)
