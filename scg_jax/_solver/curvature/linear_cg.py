"""Linear CG for a symmetric H x = b, one product with H at a time.

The test of a minimum and the derivative of a solution both drive it, and each says when to stop.
JAX's own solvers report neither the curvatures that they meet nor a breakdown, which both need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import Packed, barrier, derive, pack
from scg_jax._core.vectors import Operator, Product, Vector


class CGScalars(NamedTuple):
    """With r the residual, p the direction and P the preconditioner."""

    rz: Array  # r'P r
    length: Array  # p'P^-1 p
    php: Array  # along the last direction
    curvature: Array  # that over its length
    gain: Array  # b'x - x'H x / 2
    alpha: Array  # the last step; where it is 0, the direction stays as well
    beta: Array
    steps: Array  # the second is not made conjugate to the first

    @classmethod
    def before(cls, length: Array, is_steepest: Array | bool = False) -> "CGScalars":
        """Those before a first step along a direction of this length, which may be P r."""
        zero = 0 * length
        steps = ((zero > 0) | is_steepest).astype(jnp.int32)
        return cls(length, length, zero, zero, zero, zero, zero, steps)


class LinearCG(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    scalars: Packed[CGScalars]


# Given the scalars with the new curvature, and CG's own step: the step to take.
StepSize = Callable[[CGScalars, Array], Array]


class Shift(NamedTuple):
    """Adds `amount` times P^-1 to H, without a pass of its own over the product."""

    amount: Array
    product: Vector  # what that adds to H p


def step(
    cg: LinearCG,
    product: Vector,
    precondition: Operator,
    size: StepSize,
    normal: bool = False,
    keeps_x: Array | bool = False,
    shift: Shift | None = None,
) -> LinearCG:
    """`product` is H times the direction.

    If `normal`, this is CG on the normal equations, and `precondition` must be H itself.
    """

    def choose(now: CGScalars, php: Array, slope: Array | None, amount: Array | None) -> CGScalars:
        php = php if amount is None else php + amount * now.length
        slope = now.rz if slope is None else slope  # which spares a pass over the vectors
        now = now._replace(php=php, curvature=php / now.length, steps=now.steps + 1)
        alpha = size(now, slope / php)
        gain = jnp.where(alpha == 0, now.gain, now.gain + alpha * (slope - alpha * php / 2))
        return now._replace(alpha=alpha, gain=gain)

    dtype, slope = cg.scalars.dtype, None
    if normal:
        php, slope = vectors.together(dtype, *(Product(product, v) for v in (product, cg.residual)))
    else:
        php = vectors.dot(cg.direction, product, dtype)
    chosen = derive(choose, cg.scalars, php, slope, shift and shift.amount)
    if shift is not None:
        product = optax.tree.add(product, shift.product)
    alpha = chosen.open().alpha
    x = vectors.add_scaled(cg.x, jnp.where(keeps_x, 0, alpha), cg.direction)
    residual = vectors.select(
        alpha == 0, cg.residual, vectors.add_scaled(cg.residual, -alpha, product)
    )
    # The barrier lets XLA update all three in place.
    return _turned(LinearCG(*barrier((x, residual, cg.direction)), chosen), precondition, normal)


def begin(b: Vector, precondition: Operator, zero: Array) -> LinearCG:
    """At x = 0, and about to step along P b. On an Explicit mesh, `zero` must be no constant."""
    blank, zeros = CGScalars.before(zero), optax.tree.scale(0, b)
    moved = pack(blank._replace(alpha=zero + 1, steps=blank.steps + 1), zero.dtype)
    return _turned(LinearCG(zeros, b, zeros, moved), precondition, normal=False)


def _turned(cg: LinearCG, precondition: Operator, normal: bool) -> LinearCG:
    def turn(now: CGScalars, rz: Array) -> CGScalars:
        beta = jnp.where(now.steps > 1, rz / now.rz, 0)
        length = jnp.where(now.alpha == 0, now.length, rz + beta**2 * now.length)
        return now._replace(rz=rz, length=length, beta=beta)

    z = precondition(cg.residual)
    turned = derive(
        turn, cg.scalars, vectors.dot(z if normal else cg.residual, z, cg.scalars.dtype)
    )
    now = turned.open()
    direction = vectors.add_scaled(z, now.beta, cg.direction)
    return cg._replace(
        direction=vectors.select(now.alpha == 0, cg.direction, direction), scalars=turned
    )
