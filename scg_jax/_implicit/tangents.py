"""The tangents of x, fun and aux at a solution, given those of what the objective reads.

With g the gradient and t the inputs, g(x, t) = 0 gives H dx = -(dg/dt) dt. Under bounds that
holds for the free variables, and the others move with the bounds that they rest on.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.precision import Precision
from scg_jax._core.random import random_like
from scg_jax._core.vectors import Operator, Vector
from scg_jax._implicit import nan_on_failure
from scg_jax._implicit.candidates import Problem
from scg_jax._implicit.learned import learned_curvature
from scg_jax._implicit.linear_system import LinearSystem, Mismatch
from scg_jax._inputs.objective import Objective
from scg_jax._task.state import State, contents_of, to_iterate
from scg_jax._task.task import Task

Pinned = list[Array] | None

BLUR = 10  # times |g| / |x|, the curvature that a symmetry of f shows at an inexact solution
WORSE = 1e4  # times the least error that the gradient implies
FURTHEST = 0.01  # relative to x


class PerturbedTask(NamedTuple):
    """A task as a function of the inputs that are being differentiated."""

    task_at: Callable[[list[Array]], Task]
    inputs: list[Array]
    tangents: list[Array]

    def jvp(self, function: Callable[[Task], Any]) -> Any:
        return jax.jvp(lambda at: function(self.task_at(at)), (self.inputs,), (self.tangents,))[1]


class Tangents(NamedTuple):
    x: Vector
    fun: Array
    jac: Vector
    aux: list[Array]
    multipliers: Array | None = None


def at_solution(
    on: PerturbedTask, fixed: Task, x: Vector, state: State, failed: Array, failure_flag: Array
) -> Tangents:
    """`fixed` is the task as a constant. The linear solve's iterations are not differentiated."""
    at, state, inputs = jax.lax.stop_gradient((x, state, on.inputs))
    jac = contents_of(state).jac
    pinned = fixed.pinned(at, jac)
    system = _system(fixed, at, state, pinned)

    def placed(task: Task, x: Vector = x) -> Vector:
        return task.region.pin(x, pinned)

    def free_jac(task: Task, x: Vector = x) -> Vector:
        return only_free(pinned, task.objective.jac(placed(task, x)))

    def solve(b: Vector, mismatch: Mismatch) -> Vector:
        return system.solve([jnp.where(failed, 0, jnp.conj(leaf)) for leaf in b], mismatch)

    def unmatched_share(b: Vector, left: Vector, _: Vector) -> Array:
        return system.norm(left) / system.norm(b)

    def share_felt_by_inputs(_: Vector, __: Vector, direction: Vector) -> Array:
        # A cotangent may well point along a flat direction, as long as no input pushes x that way.
        pull = jax.vjp(lambda inputs: free_jac(on.task_at(inputs), at), inputs)[1]
        return shards.agree(jax.lax.pmax, _relative_sensitivity(pull, direction, system))

    free_dx = symmetric_solve(
        derivative_of_jac(on.task_at(on.inputs).objective, x, pinned),
        # JAX cannot transpose a solve unless every leaf of b depends on the tangents.
        nan_on_failure.tie(failure_flag, optax.tree.scale(-1, on.jvp(free_jac))),
        lambda b: solve(b, unmatched_share),
        lambda b: solve(b, share_felt_by_inputs),
        shards.axes_of(fixed),
    )

    def total(function: Callable[[Task, Vector], Any]) -> Any:
        def of_both(inputs: list[Array], x: Vector) -> Any:
            task = on.task_at(inputs)
            return function(task, placed(task, x))

        return jax.jvp(of_both, (on.inputs, x), (on.tangents, free_dx))[1]

    djac = optax.tree.zeros_like(x)
    if pinned is not None:
        djac = only_free(pinned, djac, total(lambda task, x: task.objective.jac(x)))
    has_aux = len(fixed.output_shapes) > 1
    return Tangents(
        x=total(lambda _, x: x),
        # f is stationary in the free variables, so this does not wait for the linear solve.
        fun=on.jvp(lambda task: task.objective.value(placed(task))),
        jac=djac,
        aux=total(lambda task, x: task.objective.function(x)[1]) if has_aux else [],
    )


def symmetric_solve(
    matrix: Operator, b: Vector, solve: Operator, transposed: Operator, data_axes: shards.Axes
) -> Vector:
    """JAX types its vectors as varying wherever the data does, even if the shards share them."""

    def shared(vector: Vector) -> Vector:
        return [shards.agree(jax.lax.pmean, leaf) for leaf in vector]

    def retyped(function: Operator) -> Callable[..., Vector]:
        return lambda *inputs: shards.vary(function(shared(inputs[-1])), data_axes)

    operator, forward, backward = map(retyped, (matrix, solve, transposed))
    b = shards.vary(b, data_axes)
    return shared(jax.lax.custom_linear_solve(operator, b, forward, backward, symmetric=True))


def only_free(pinned: Pinned, vector: Vector, elsewhere: Vector | None = None) -> Vector:
    """The vector in the variables that no bound holds, and 0 or `elsewhere` in the others."""
    if pinned is None:
        return vector
    others = elsewhere or optax.tree.zeros_like(vector)
    return jax.tree.map(lambda side, a, b: jnp.where(side == 0, a, b), pinned, vector, others)


def derivative_of_jac(objective: Objective, x: Vector, pinned: Pinned) -> Operator:
    """It is symmetric, so reverse mode gives it too, and that also suits a `custom_vjp`."""
    if objective.forward_mode or objective.given_gradient is not None:
        push = jax.linearize(objective.jac, x)[1]
    else:
        pull = jax.vjp(objective.jac, x)[1]
        push = lambda vector: pull(vector)[0]  # noqa: E731
    return lambda vector: only_free(pinned, push(only_free(pinned, vector)), vector)


def _system(task: Task, x: Vector, state: State, pinned: Pinned) -> LinearSystem:
    precision = Precision.of(x, task.output_shapes[0].dtype)
    gradient, apply = (
        optax.tree.conj(only_free(pinned, contents_of(state).jac)),
        task.preconditioner,
    )
    largest, x_size = (vectors.max_abs(vector, precision.dtype) for vector in (gradient, x))

    def hessian_at(x: Vector) -> Operator:
        derivative = derivative_of_jac(task.objective, x, pinned)
        return lambda vector: optax.tree.conj(derivative(vector))

    def nearby(over_curvature: Array) -> Operator:
        reach = jnp.fmin(WORSE * over_curvature, FURTHEST * x_size / largest)
        return hessian_at(task.region.project(vectors.add_scaled(x, reach, gradient)))

    options = task.derivative
    given: Any = options.solve
    known = learned_curvature(to_iterate(state), examined=task.limits.gtol is None)
    if known is not None:
        learned = known.precondition
        known = known._replace(precondition=lambda vector: only_free(pinned, learned(vector)))
    problem = Problem(
        hessian=hessian_at(x),
        precondition=None if apply is None else lambda vector: only_free(pinned, apply(vector)),
        learned=known,
        precision=precision,
        rtol=options.rtol or max(precision.roundings(8), 1e-12),
        maxiter=options.maxiter,
        best_effort=options.best_effort,
    )
    given_solver = None if given is None else partial(given, task.structure.constants)
    return LinearSystem(problem, BLUR * largest / x_size, nearby, given_solver)


def _relative_sensitivity(
    pull: Callable[[Vector], Any], vector: Vector, system: LinearSystem
) -> Array:
    """The size of the pullback of a vector, over that of a random vector of the same length."""
    dtype, generic = system.problem.precision.dtype, random_like(vector, jnp.int32(0))

    def sizes(probe: Vector) -> Array:
        pulled = pull(vectors.scale(1 / system.norm(probe), probe))[0]
        return jnp.stack([jnp.max(abs(leaf), initial=0).astype(dtype) for leaf in pulled])

    felt, typical = jax.lax.map(
        lambda own: sizes(vectors.select(own, vector, generic)), np.array([True, False])
    )
    return jnp.max(jnp.where(felt == 0, 0, felt / typical))
