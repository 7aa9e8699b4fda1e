"""Paige and Saunders' MINRES, for a symmetric system that is indefinite and perhaps singular.

JAX has no solver for one but GMRES, whose memory grows with the iterations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Operator, Vector, add_scaled, scale

RUNS = 4  # each on the true residual of the last, which the recurrence drifts away from
SINGULAR = 64  # roundings: a residual that the matrix shrinks to this share is in its null space


class _Lanczos(NamedTuple):
    """Pairs hold the last two of each, the newer second."""

    x: Vector
    v: tuple[Vector, Vector]
    z: Vector  # the preconditioner times the newer v
    w: tuple[Vector, Vector]  # the directions of x
    lengths: tuple[Array, Array]  # of the v
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    residual: Array  # its norm, with a sign
    largest: Array  # about the norm of the matrix
    steps_left: Array


def solve(
    matrix: Operator,
    b: Vector,
    precondition: Operator,
    precision: Precision,
    rtol: float,
    maxiter: int,
) -> tuple[Vector, Array]:
    """x, and its residual's share of b, in the norm of the preconditioner."""

    def norm(vector: Vector) -> Array:
        return jnp.sqrt(vectors.dot(vector, precondition(vector), precision.dtype))

    def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, left, runs = carry
        target = jnp.maximum(rtol * size, precision.eps**0.5 * left / 4)
        better = optax.tree.add(x, _run(matrix, residual, precondition, precision, target, maxiter))
        rest = optax.tree.sub(b, matrix(better))
        kept = vectors.select(norm(rest) < left, (better, rest, norm(rest)), (x, residual, left))
        return *kept, jnp.where(kept[2] < left / 4, runs + 1, RUNS)

    size = norm(b)
    x, _, left, _ = shards.while_loop(
        lambda carry: (carry[2] > rtol * size) & (carry[3] < RUNS),
        refine,
        (optax.tree.scale(0, b), b, size, (size < 0).astype(jnp.int32)),
    )
    return x, jnp.where(size == 0, 0, left / size)


def _run(
    matrix: Operator,
    b: Vector,
    precondition: Operator,
    precision: Precision,
    target: Array,
    maxiter: int,
) -> Vector:
    dtype = precision.dtype

    def step(at: _Lanczos) -> _Lanczos:
        (old_length, length), (old_cosine, cosine), (old_sine, sine) = (
            at.lengths,
            at.cosines,
            at.sines,
        )
        z = scale(1 / length, at.z)
        product = matrix(z)
        diagonal = vectors.dot(product, z, dtype)
        v = add_scaled(
            add_scaled(product, -diagonal / length, at.v[1]), -length / old_length, at.v[0]
        )
        next_z = precondition(v)
        next_length = jnp.sqrt(jnp.abs(vectors.dot(v, next_z, dtype)))
        # Two old rotations and a new one turn this column of the tridiagonal matrix triangular.
        rotated = cosine * diagonal - old_cosine * sine * length
        pivot = jnp.hypot(rotated, next_length)
        w = add_scaled(z, -old_sine * length, at.w[0])
        w = scale(
            1 / pivot, add_scaled(w, -(sine * diagonal + old_cosine * cosine * length), at.w[1])
        )
        largest = jnp.maximum(at.largest, jnp.hypot(diagonal, next_length))
        is_null = ~(jnp.hypot(rotated, cosine * next_length) > SINGULAR * precision.eps * largest)
        return _Lanczos(
            x=vectors.select(is_null, at.x, add_scaled(at.x, rotated / pivot * at.residual, w)),
            v=(at.v[1], v),
            z=next_z,
            w=(at.w[1], w),
            lengths=(length, next_length),
            cosines=(cosine, rotated / pivot),
            sines=(sine, next_length / pivot),
            residual=-next_length / pivot * at.residual,
            largest=largest,
            steps_left=jnp.where(is_null, 0, at.steps_left - 1),
        )

    zeros, z = optax.tree.scale(0, b), precondition(b)
    length = jnp.sqrt(vectors.dot(b, z, dtype))
    zero, steps = 0 * length, (length < 0).astype(jnp.int32) + maxiter
    one = zero + 1
    first = _Lanczos(
        zeros,
        (zeros, b),
        z,
        (zeros, zeros),
        (one, length),
        (one, one),
        (zero, zero),
        length,
        zero,
        steps,
    )
    return shards.while_loop(
        lambda at: (jnp.abs(at.residual) > target) & (at.steps_left > 0), step, first
    ).x
