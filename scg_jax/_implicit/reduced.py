"""A constrained solution as an unconstrained one, in the variables that the active rows leave free.

Elimination gives each active row a basic variable, which then follows the others: a step u moves x
by Z u. The covariance is Z (Z'H Z)^-1 Z', with H the Hessian of the Lagrangian.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._core.mapping import map_in_batches
from scg_jax._core.vectors import Operator, Vector
from scg_jax._inputs.objective import Objective
from scg_jax._solver.curvature.inverse import FlatMinimum
from scg_jax._solver.region import Region
from scg_jax._task.state import InverseHessian, State, contents_of
from scg_jax._task.task import Task


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reduced:
    """It stands in for an `Objective`, of u."""

    objective: Objective
    terms: Objective
    shifts: Array
    weights: Array
    region: Region
    basis: Array  # Z
    x: Array

    def evaluations_at_once(self) -> int:
        return min(self.objective.evaluations_at_once(), self.terms.evaluations_at_once())

    def jac(self, u: Vector) -> Vector:
        x = self._point(u)
        pulls = self.terms.jac([*x, self.shifts, self.weights])
        return self._back(optax.tree.add(self.objective.jac(x), pulls[:-2]))

    def jac_derivative(self, u: Vector) -> Operator | None:
        x = self._point(u)
        own = self.objective.jac_derivative(x)
        added = self.terms.jac_derivative([*x, self.shifts, self.weights])
        if own is None or added is None:
            return None

        def product(vector: Vector) -> Vector:
            step = flattening.unflatten(_times(self.basis, self._flat(vector)), x)
            pulls = added([*step, *[jnp.zeros_like(self.shifts)] * 2])
            return self._back(optax.tree.add(own(step), pulls[:-2]))

        return product

    def expanded(self, found: InverseHessian) -> InverseHessian:
        is_unknown = jnp.isnan(jnp.diagonal(found.matrix))
        matrix = jnp.where(jnp.isnan(found.matrix), 0, found.matrix)
        matrix = _times(_times(self.basis, matrix), self.basis.T)
        is_unknown = jnp.any((self.basis != 0) & is_unknown[None], axis=1) | (found.rank < 0)
        return found._replace(
            matrix=jnp.where(is_unknown[:, None] | is_unknown[None], jnp.nan, matrix)
        )

    def _point(self, u: Vector) -> Vector:
        step = _times(self.basis, self._flat(u) - jax.lax.stop_gradient(self.x))
        x = flattening.unflatten(self.x + step, u)
        inside = optax.tree.sub(self.region.project(x), x)
        return optax.tree.add(x, jax.lax.stop_gradient(inside))

    def _back(self, jac: Vector) -> Vector:
        pulled = _times(self._flat(optax.tree.conj(jac)), self.basis)
        return optax.tree.conj(flattening.unflatten(pulled, jac))

    def _flat(self, vector: Vector) -> Array:
        return flattening.flatten(vector, self.x.dtype)


def reduce(task: Task, state: State, flat_solution: Any) -> tuple[Reduced, FlatMinimum]:
    """The state must have its memory."""
    contents = contents_of(state)
    assert task.penalty and contents.rows and contents.memory and contents.memory.constrained
    gradient, rows, duals = jax.lax.stop_gradient(contents.memory.constrained)
    x, terms, scales = contents.x, task.penalty.terms, duals.scales
    unit = contents.memory.scalars.open().line.unit
    at = flat_solution(
        task, x, optax.tree.conj([leaf * unit.astype(leaf.dtype) for leaf in gradient]), state.fun
    )
    is_active = (rows.multipliers != 0) | (rows.span == 0)
    # Far beyond its limit, a row alone pulls along its own gradient.
    far = jnp.where(is_active, jnp.where(rows.multipliers < 0, -1, 1) * scales.reach, 0)

    def slopes_of(row: Array) -> Array:
        is_own = is_active & (jnp.arange(len(far), dtype=jnp.int32) == row)
        pulls = terms.jac([*x, far, jnp.where(is_own, 1 / scales.reach / scales.reach, 0)])[:-2]
        return jnp.where(at.free, flattening.flatten(optax.tree.conj(pulls), at.x.dtype), 0)

    jacobian = map_in_batches(
        slopes_of, jnp.arange(len(far), dtype=jnp.int32), terms.evaluations_at_once()
    )
    units = flattening.flatten_sizes(scales.units, x, at.x.dtype)
    basis, is_basic = _null_space(jacobian * units[None], task.penalty.eps)
    basis = jnp.where(at.free[None], units[:, None] * basis / units[None], 0)
    weights = jnp.where(scales.weights > 0, scales.weights, 1)
    shifts = -contents.rows.multipliers / weights
    reduced = Reduced(task.objective, terms, shifts, weights, task.region, basis, at.x)
    at = at._replace(free=at.free & ~is_basic, gradient=_times(at.gradient, basis))
    return reduced, jax.lax.stop_gradient(at)


def _null_space(matrix: Array, eps: float) -> tuple[Array, Array]:
    """Z by Gauss and Jordan's elimination, and which variables are basic, whose columns are 0.

    What is left of a row that depends on others is far below the terms that have cancelled in it.
    """
    n = matrix.shape[1]

    def eliminate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, terms, basis, is_basic = carry
        rest = jnp.where(jnp.abs(rest) > eps ** (2 / 3) * terms, rest, 0)
        row, column = jnp.unravel_index(jnp.argmax(jnp.abs(rest)), rest.shape)
        is_found = rest[row, column] != 0
        ratios = rest[row] / jnp.where(is_found, rest[row, column], 1)
        change = rest[:, column, None] * ratios[None]
        basis -= basis[:, column, None] * ratios[None]
        terms = terms + jax.lax.stop_gradient(jnp.abs(change))
        return rest - change, terms, basis, is_basic.at[column].max(is_found)

    terms = jax.lax.stop_gradient(jnp.abs(matrix))
    first = matrix, terms, jnp.eye(n, dtype=matrix.dtype), jnp.zeros(n, bool)
    return shards.fori_loop(0, min(matrix.shape), eliminate, first)[2:]


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
