"""Matrix-free iterations for H x = b, where H is symmetric.

JAX's own solvers report neither the curvatures that they met nor a breakdown, and both are needed
to tell a singular Hessian from a regular one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.packing import barrier
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Operator, Vector

FLAT_ROUNDINGS = 2  # a curvature of this many rounding errors of the largest may be none at all
FLAT_PATIENCE = 4  # times the iterations that it took to meet one, for CG to show that it is real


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
    maxiter: int | Array,
    precision: Precision,
    weighted: bool = False,
) -> tuple[Vector, Array, Curvatures]:
    """x, whether it meets the tolerance, and the curvatures that it met.

    If `weighted`, the residual is measured in the preconditioner's norm.
    """

    def dot(left: Vector, right: Vector) -> Array:
        return vectors.dot(left, right, precision.dtype)

    def weigh(residual: Vector) -> tuple[Vector, Array, Array]:
        z = residual if precondition is None else precondition(residual)
        rz = dot(residual, z)
        return z, rz, rz if weighted or precondition is None else dot(residual, residual)

    # The scalars share an array, as each loop variable costs a task of its own.
    def keep_going(carry: Any) -> Array:
        (_, rr, _, least, most), (count, deadline) = carry[3:]
        return (rr > goal) & ~Curvatures(least, most).are_flat(none) & (count < deadline)

    def iterate(carry: Any) -> Any:
        x, residual, p, (rz, _, pp, least, most), (count, deadline) = carry
        product = hessian(p)
        php = dot(p, product)
        seen = Curvatures(jnp.fmin(least, abs(php) / pp), jnp.fmax(most, abs(php) / pp))
        alpha = jnp.where(seen.are_flat(none), 0, rz / php)
        patience = jnp.where(seen.are_flat(flat), FLAT_PATIENCE * (count + 5), deadline)
        counts = jnp.stack([count + 1, jnp.minimum(deadline, patience)])
        x, residual = vectors.add_scaled(x, alpha, p), vectors.add_scaled(residual, -alpha, product)
        x, residual, p = barrier((x, residual, p))  # so that all three are updated in place
        z, new_rz, rr = weigh(residual)
        beta = new_rz / rz
        scalars = jnp.stack([new_rz, rr, new_rz + beta**2 * pp, *seen])
        return x, residual, vectors.add_scaled(z, beta, p), scalars, counts

    z, rz, bb = weigh(b)
    goal, flat, none = rtol**2 * bb, FLAT_ROUNDINGS * precision.eps, precision.eps**2
    zero = 0 * bb  # on an Explicit mesh, vmap cannot carry a bare constant
    scalars = jnp.stack([rz, bb, rz, zero + jnp.inf, zero])
    counts = jnp.stack([(zero > 0).astype(jnp.int32) + count for count in (0, maxiter)])
    first = (optax.tree.scale(0, b), b, z, scalars, counts)
    x, _, _, (_, rr, _, least, most), _ = shards.while_loop(keep_going, iterate, first)
    return x, rr <= goal, Curvatures(least, most)


def least_squares(
    hessian: Operator, b: Vector, rtol: float, flat: Array, maxiter: Array, dtype: Any
) -> tuple[Vector, Vector, Array]:
    """The least-squares x of least norm, its residual, and whether the iteration got there.

    This is CG on the normal equations, for an H of norm about 1, which may be indefinite. It never
    takes up a direction whose curvature is below `flat`.
    """

    def square(vector: Vector) -> Array:
        return vectors.dot(vector, vector, dtype)

    def is_solved(carry: Any) -> Array:
        rr, ss = square(carry[1]), carry[3]
        return (rr <= goal) | (ss <= flat**2 * rr)

    def iterate(carry: Any) -> Any:
        x, residual, p, ss, count = carry
        product = hessian(p)
        alpha = ss / square(product)
        x, residual = vectors.add_scaled(x, alpha, p), vectors.add_scaled(residual, -alpha, product)
        s = hessian(residual)
        return x, residual, vectors.add_scaled(s, square(s) / ss, p), square(s), count + 1

    def keep_going(carry: Any) -> Array:
        return ~is_solved(carry) & jnp.isfinite(carry[3]) & (carry[4] < maxiter)

    goal, s = rtol**2 * square(b), hessian(b)
    first = (optax.tree.scale(0, b), b, s, square(s), 0 * maxiter)
    last = shards.while_loop(keep_going, iterate, first)
    return last[0], last[1], is_solved(last)
