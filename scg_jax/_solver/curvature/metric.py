"""The inner product in which the solver measures vectors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Vector

STORED = jnp.bfloat16  # any positive diagonal is valid, so its range matters and its digits do not


class Metric(NamedTuple):
    """A diagonal D <= 1, like the inverse Hessian's. None is the identity, and costs nothing.

    Gradients have the product g'D g and steps s'D^-1 s, so the solver works as it would in the
    variables x / sqrt(D).
    """

    diagonal: list[Array] | None = None

    def kept_in_loop(self, step: Array) -> "Metric":
        """Makes D seem to depend on a step >= 0, or XLA would hoist a wide copy out of the loop."""
        return Metric(self.diagonal and [jnp.where(step < 0, 1, leaf) for leaf in self.diagonal])

    def times_diagonal(self, gradient: Vector) -> Vector:
        """D g."""
        return self._apply(jnp.multiply, gradient)

    def over_diagonal(self, step: Vector) -> Vector:
        """D^-1 s."""
        return self._apply(jnp.divide, step)

    def of_gradients(self, left: Vector, right: Vector, dtype: Any) -> Array:
        return vectors.dot(left, self.times_diagonal(right), dtype)

    def of_steps(self, left: Vector, right: Vector, dtype: Any) -> Array:
        return vectors.dot(left, self.over_diagonal(right), dtype)

    def xhx(self, step: Vector, stiffness: Array) -> Array:
        """The sum of |H_ii| s_i^2, where |H_ii| = stiffness / D_i. It is free of x's units."""
        return stiffness * self.of_steps(step, step, stiffness.dtype)

    def largest(self, x: Vector, dtype: Any) -> Array:
        """max|x / sqrt(D)|."""
        return vectors.max_abs(self.over_root(x), dtype)

    def over_root(self, x: Vector) -> Vector:
        return self._apply(lambda x, d: x / jnp.sqrt(d), x)

    def _apply(self, operation: Any, vector: Vector) -> Vector:
        if self.diagonal is None:
            return vector
        return [
            operation(leaf, entries.astype(leaf.dtype))
            for leaf, entries in zip(vector, self.diagonal, strict=True)
        ]


def stored(diagonal: list[Array], precision: Precision) -> list[Array]:
    """Entries of at most 1 in the dtype that a metric keeps, and clear of underflow."""
    least = max(precision.tiny, float(jnp.finfo(STORED).tiny)) ** 0.8
    return [jnp.fmax(leaf, least).astype(STORED) for leaf in diagonal]
