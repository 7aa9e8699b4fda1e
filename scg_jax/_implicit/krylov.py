"""Matrix-free iterations for H x = b, where H is symmetric.

JAX's own solvers report neither the curvatures that they met nor a breakdown, and both are needed
to tell a singular Hessian from a regular one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._solver.precision import Precision
from scg_jax._vector import Vector

Operator = Callable[[Vector], Vector]

FLAT_ROUNDINGS = 2  # a curvature of this many rounding errors of the largest is none at all


class Curvatures(NamedTuple):
    """The extremes of |p'Hp| / p'p over the directions p that were taken."""

    least: Array
    most: Array

    def are_flat(self, share: Array | float) -> Array:
        return self.least <= share * self.most


def conjugate_gradients(
    hessian: Operator,
    b: Vector,
    precondition: Operator | None,
    rtol: float,
    maxiter: int,
    precision: Precision,
) -> tuple[Vector, Array, Curvatures]:
    """x, whether it meets the tolerance, and the curvatures. It stops at a flat direction."""

    def dot(left: Vector, right: Vector) -> Array:
        return _vector.dot(left, right, precision.dtype)

    def weigh(residual: Vector) -> tuple[Vector, Array, Array]:
        rr = dot(residual, residual)
        if precondition is None:
            return residual, rr, rr
        z = precondition(residual)
        return z, dot(residual, z), rr

    # The scalars share an array, as each loop variable costs a task of its own.
    def keep_going(carry: Any) -> Array:
        _, rr, _, least, most = carry[3]
        flat = Curvatures(least, most).are_flat(FLAT_ROUNDINGS * precision.eps)
        return (rr > goal) & ~flat & (carry[4] < maxiter)

    def iterate(carry: Any) -> Any:
        x, residual, p, (rz, _, pp, least, most), count = carry
        product = hessian(p)
        php = dot(p, product)
        seen = Curvatures(jnp.minimum(least, abs(php) / pp), jnp.maximum(most, abs(php) / pp))
        alpha = jnp.where(seen.are_flat(FLAT_ROUNDINGS * precision.eps), 0, rz / php)
        x, residual = _vector.add_scaled(x, alpha, p), _vector.add_scaled(residual, -alpha, product)
        z, new_rz, rr = weigh(residual)
        beta = new_rz / rz
        scalars = jnp.stack([new_rz, rr, new_rz + beta**2 * pp, *seen])
        return x, residual, _vector.add_scaled(z, beta, p), scalars, count + 1

    z, rz, bb = weigh(b)
    goal = rtol**2 * bb
    scalars = jnp.stack([rz, bb, rz, jnp.full_like(bb, jnp.inf), jnp.zeros_like(bb)])
    first = (optax.tree.zeros_like(b), b, z, scalars, jnp.zeros_like(bb, jnp.int32))
    x, _, _, (_, rr, _, least, most), _ = jax.lax.while_loop(keep_going, iterate, first)
    return x, rr <= goal, Curvatures(least, most)


def least_squares(
    hessian: Operator, b: Vector, rtol: float, flat: Array, maxiter: Array, dtype: Any
) -> tuple[Vector, Vector, Array]:
    """The least-squares x of least norm, its residual, and whether the iteration got there.

    This is CG on the normal equations, for an H of norm about 1, which may be indefinite. It never
    takes up a direction whose curvature is below `flat`.
    """

    def square(vector: Vector) -> Array:
        return _vector.dot(vector, vector, dtype)

    def is_solved(carry: Any) -> Array:
        rr, ss = square(carry[1]), carry[3]
        return (rr <= goal) | (ss <= flat**2 * rr)

    def iterate(carry: Any) -> Any:
        x, residual, p, ss, count = carry
        product = hessian(p)
        alpha = ss / square(product)
        x, residual = _vector.add_scaled(x, alpha, p), _vector.add_scaled(residual, -alpha, product)
        s = hessian(residual)
        return x, residual, _vector.add_scaled(s, square(s) / ss, p), square(s), count + 1

    def keep_going(carry: Any) -> Array:
        return ~is_solved(carry) & jnp.isfinite(carry[3]) & (carry[4] < maxiter)

    goal, s = rtol**2 * square(b), hessian(b)
    first = (optax.tree.zeros_like(b), b, s, square(s), jnp.zeros_like(maxiter))
    last = jax.lax.while_loop(keep_going, iterate, first)
    return last[0], last[1], is_solved(last)
