"""What a solve has learned of its Hessian, as the linear system of a derivative uses it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, vectors
from scg_jax._core.vectors import Operator, Vector
from scg_jax._solver.curvature import factor
from scg_jax._solver.curvature.metric import Metric
from scg_jax._solver.iterate import Iterate

EVEN = 1 / 16  # the least entry of a metric in which all variables count alike
LOOSE = 1000  # times eps^2 of H_ii: so soft a curvature does not hold x against rounding


class LearnedCurvature(NamedTuple):
    precondition: Operator
    metric: Metric
    is_useful: Array  # whether the preconditioner is more than the identity
    is_even: Array  # whether the variables have like units, so that their sizes may be compared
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

    spread = vectors.max_abs([1 / leaf.astype(dtype) for leaf in learned.diagonal], dtype)
    useful, undetermined = has_factor | (spread > 1), state.examination.is_singular
    loose = jnp.where(undetermined, state.examination.stiffness, 0)
    regular = useful & ~undetermined & examined
    return LearnedCurvature(
        precondition,
        metric,
        useful,
        spread <= 1 / EVEN,
        regular,
        LOOSE * state.precision.eps**2 * loose,
    )
