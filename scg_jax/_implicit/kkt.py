"""The tangents at a solution under constraints.

There the augmented Lagrangian is stationary in x and in the shifts together, which is Karush, Kuhn
and Tucker's system on the active rows. Its Hessian in both is that system's matrix. With the
solver's own preconditioner for x, and 1 over the weights for the shifts, the eigenvalues of that
gather near 1 and -1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._constrained.duals import Duals
from scg_jax._constrained.penalty import Penalty
from scg_jax._core import flattening, shards, vectors
from scg_jax._core.vectors import Operator, Vector
from scg_jax._implicit import minres, nan_on_failure
from scg_jax._implicit.learned import learned_curvature
from scg_jax._implicit.tangents import (
    PerturbedTask,
    Pinned,
    Tangents,
    derivative_of_jac,
    only_free,
    symmetric_solve,
)
from scg_jax._inputs.objective import Objective
from scg_jax._solver.curvature import factor
from scg_jax._solver.iterate import Iterate
from scg_jax._task.state import State, contents_of, to_iterate
from scg_jax._task.task import Task

TOUCHING = 10  # times the loosest tolerance of a gap
SMALL_SYSTEM_STEPS = 50  # for each unknown, beyond which more would not help


@dataclasses.dataclass(frozen=True)
class _Saddle:
    """The augmented Lagrangian as a function of z = [*x, shifts]."""

    objective: Objective
    terms: Objective
    weights: Array

    @classmethod
    def of(cls, task: Task, weights: Array) -> "_Saddle":
        assert task.penalty is not None
        return cls(task.objective, task.penalty.terms, weights)

    def value(self, z: Vector) -> Array:
        fun = self.objective.value(z[:-1])
        return fun + self.terms.value([*z, self.weights]).astype(fun.dtype)

    def jac(self, z: Vector) -> Vector:
        *pulls, gaps, _ = self.terms.jac([*z, self.weights])
        return [*optax.tree.add(self.objective.jac(z[:-1]), pulls), gaps]

    def hessian(self, z: Vector, pinned: Pinned) -> Operator:
        """Each part by the mode that suits it."""
        own = derivative_of_jac(self.objective, z[:-1], None)
        added = derivative_of_jac(self.terms, [*z, self.weights], None)

        def product(vector: Vector) -> Vector:
            free = only_free(pinned, vector)
            *pulls, gaps, _ = added([*free, jnp.zeros_like(self.weights)])
            return only_free(pinned, [*optax.tree.add(own(free[:-1]), pulls), gaps], vector)

        return product


def at_solution(
    on: PerturbedTask, fixed: Task, x: Vector, state: State, failed: Array, failure_flag: Array
) -> Tangents:
    """As that of `tangents`."""
    standing, point = contents_of(state).rows, to_iterate(jax.lax.stop_gradient(state))
    assert standing is not None and fixed.penalty is not None
    weights = jnp.where(point.outer.weights > 0, point.outer.weights, 1)
    z = [*x, -nan_on_failure.hold_if(failed, standing.multipliers) / weights]
    gradient = vectors.scale(point.scalars.line.unit, point.evaluated().gradient)
    held = fixed.pinned(jax.lax.stop_gradient(x), optax.tree.conj(gradient))
    pinned = held and [*held, jnp.zeros_like(weights, jnp.int8)]

    def placed(task: Task, z: Vector = z) -> Vector:
        return [*task.region.pin(z[:-1], held), z[-1]]

    def free_jac(task: Task) -> Vector:
        return only_free(pinned, _Saddle.of(task, weights).jac(placed(task)))

    solve = _solver(
        fixed,
        point,
        _Saddle.of(fixed, weights).hessian(jax.lax.stop_gradient(z), pinned),
        pinned,
        weights,
        failed,
    )
    free_dz = symmetric_solve(
        _Saddle.of(on.task_at(on.inputs), weights).hessian(z, pinned),
        nan_on_failure.tie(failure_flag, optax.tree.scale(-1, on.jvp(free_jac))),
        solve,
        solve,
        shards.axes_of(fixed),
    )

    def moved(inputs: list[Array], z: Vector) -> Any:
        task = on.task_at(inputs)
        *x, shifts = placed(task, z)
        aux = task.objective.function(x)[1] if len(fixed.output_shapes) > 1 else []
        return x, task.objective.jac(x), aux, -weights * shifts

    found = jax.jvp(moved, (on.inputs, z), (on.tangents, free_dz))[1]
    if not fixed.derivative.best_effort:
        lacking = point.scalars.undetermined | _is_at_kink(point, fixed.penalty)
        flag = nan_on_failure.failure_flag(lacking, jnp.ones_like(failure_flag), on.tangents)
        found = nan_on_failure.spoil(lacking, flag, found)
    dx, djac, daux, dmultipliers = found
    # The Lagrangian is stationary, so this does not wait for the linear solve.
    dfun = on.jvp(lambda task: _Saddle.of(task, weights).value(placed(task)))
    return Tangents(dx, dfun, djac, daux, dmultipliers)


def _solver(
    task: Task, point: Iterate, hessian: Operator, pinned: Pinned, weights: Array, failed: Array
) -> Callable[[Vector], Vector]:
    assert task.penalty is not None
    precision = dataclasses.replace(point.scalars.precision, eps=task.penalty.eps)
    options, eps = task.derivative, precision.eps
    rtol = options.rtol or max(precision.roundings(8), 1e-12)
    unknowns = flattening.size(point.x) + task.penalty.size
    maxiter = min(options.maxiter, SMALL_SYSTEM_STEPS * unknowns)
    over_hessian = _preconditioner(point)

    def precondition(vector: Vector) -> Vector:
        return only_free(pinned, [*over_hessian(vector[:-1]), vector[-1] / weights])

    def solve(b: Vector) -> Vector:
        b = only_free(pinned, [jnp.where(failed, 0, jnp.conj(leaf)) for leaf in b])
        size = vectors.max_abs(b, precision.dtype)
        scaled = vectors.scale(jnp.where(size == 0, 0, 1 / size), b)  # or its square may overflow
        found, misfit = minres.solve(
            lambda v: optax.tree.conj(hessian(v)), scaled, precondition, precision, rtol, maxiter
        )
        is_solved = misfit <= max(min(10 * rtol, rtol**0.5), eps**0.4)
        is_trusted = is_solved | options.best_effort
        return vectors.scale(jnp.where(is_trusted, size, jnp.nan), found)

    return solve


def _preconditioner(point: Iterate) -> Operator:
    """About the inverse of the augmented Lagrangian's Hessian in x, and in its unit."""
    duals: Duals = point.outer
    scalars, known = point.scalars, learned_curvature(point, examined=False)
    stiffness = duals.scales.fun * duals.progress.open().stiffness

    def by_units(vector: Vector) -> Vector:
        pairs = zip(vector, duals.scales.units, strict=True)
        return [leaf * (unit * (unit / stiffness)).astype(leaf.dtype) for leaf, unit in pairs]

    if known is None:
        return by_units
    measured = scalars.examination.stiffness
    size = jnp.where(factor.is_in_use(scalars), 1, 1 / measured)
    return lambda vector: vectors.select(
        size < jnp.inf, vectors.scale(size, known.precondition(vector)), by_units(vector)
    )


def _is_at_kink(point: Iterate, penalty: Penalty) -> Array:
    """An inequality that touches its limit with no multiplier is active on one side only."""
    scales, rows = point.outer.scales, point.aux[-1].rows
    tolerance = TOUCHING * penalty.eps ** (2 / 3)
    touches = (rows.span > 0) & (jnp.abs(rows.excess) <= tolerance * scales.sizes)
    return jnp.any(touches & (jnp.abs(rows.multipliers) * scales.reach <= tolerance * scales.fun))
