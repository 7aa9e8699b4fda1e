"""Iterative refinement with what the solver has learned, which also estimates the error.

A small residual proves little of an ill-conditioned system, but the size of the correction that it
calls for is the error itself.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import flattening, shards, vectors
from scg_jax._core.precision import Precision
from scg_jax._core.reduce import any_of
from scg_jax._core.vectors import Operator, Vector
from scg_jax._implicit import krylov
from scg_jax._solver.curvature import factor
from scg_jax._solver.curvature.metric import Metric
from scg_jax._solver.iterate import Iterate

ROUNDS = 4
LOOSE = 1000  # times eps^2 of H_ii: so soft a curvature does not hold x against rounding


class LearnedCurvature(NamedTuple):
    """What a solve has learned of its Hessian."""

    precondition: Operator
    metric: Metric
    is_useful: Array  # whether the preconditioner is more than the identity
    is_regular: Array  # whether the last measurement found clear curvature in every direction
    loose: Array  # the curvature in the metric below which x is undetermined, or 0

    def is_anchored(self, x: Vector, b: Vector) -> Array:
        """Whether the x of H x = b keeps out of directions in which the solution is itself lost."""
        return ~(jnp.abs(vectors.dot(x, b, self.loose.dtype)) < self.metric.xhx(x, self.loose))


def learned_curvature(point: Iterate, examined: bool) -> LearnedCurvature | None:
    """`examined` says that a success comes from a measurement at the solution."""
    state, learned, metric = point.scalars, point.learned, point.metric
    if learned is None:
        return None
    dtype, has_factor = state.precision.dtype, factor.is_in_use(state)

    def precondition(vector: Vector) -> Vector:
        if learned.factor is None:
            return metric.times_diagonal(vector)
        matrix = learned.factor.matrix
        flat = flattening.mix_rows(
            flattening.each_row(matrix, flattening.flatten(vector, dtype)), matrix
        )
        return vectors.select(
            has_factor, flattening.unflatten(flat, vector), metric.times_diagonal(vector)
        )

    uneven = any_of(jnp.stack([any_of(leaf < 1) for leaf in learned.diagonal]))
    useful, undetermined = has_factor | uneven, state.examination.undetermined
    loose = jnp.where(undetermined, state.examination.stiffness, 0)
    regular = useful & ~undetermined & examined
    return LearnedCurvature(
        precondition, metric, useful, regular, LOOSE * state.precision.eps**2 * loose
    )


def refine(
    hessian: Operator,
    b: Vector,
    x: Vector,
    precondition: Operator | None,
    metric: Metric,
    rtol: float,
    maxiter: Array,
    precision: Precision,
) -> tuple[Vector, Array]:
    """A better x, and the relative size of its last correction; infinite if one was not found."""

    def length(vector: Vector) -> Array:
        largest = metric.largest(vector, precision.dtype)
        return jnp.where(jnp.isnan(largest), jnp.inf, largest)

    def correct(carry: Any) -> Any:
        x, _, count = carry
        residual = optax.tree.sub(b, hessian(x))
        size = vectors.max_abs(residual, precision.dtype)
        residual = vectors.scale(1 / jnp.where(size > 0, size, 1), residual)
        step, found, _ = krylov.conjugate_gradients(
            hessian, residual, precondition, rtol**0.5, maxiter, precision, weighted=True
        )
        step = vectors.scale(size, step)
        x = optax.tree.add(x, step)
        return x, jnp.where(found, length(step) / length(x), jnp.inf), count + 1

    def keep_going(carry: Any) -> Array:
        _, error, count = carry
        return (maxiter > 0) & (error > rtol**0.75) & (error < jnp.inf) & (count < ROUNDS)

    one = 1 + 0 * maxiter.astype(precision.dtype)
    return shards.while_loop(keep_going, correct, (x, one, 0 * maxiter))[:2]
