"""Directions from the last few modified secant pairs (s, z), by the two-loop recursion."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method, Step
from scg_jax._methods.secant import weighted_mu
from scg_jax._solver.direction.plain import (
    DirectionUpdate,
    NewDirection,
    NewPoint,
    PreconditionedGradient,
)
from scg_jax._solver.direction.preconditioned import DescentCheck, descent_or_gradient
from scg_jax._solver.direction.restart import has_entered_quadratic
from scg_jax._solver.iterate import Iterate, Scalars, SecantPairs

LOOSE_SIGMA = 0.5


class _Products(NamedTuple):
    new: DescentCheck
    scaled: Array


@dataclasses.dataclass(frozen=True)
class LimitedMemory(DirectionUpdate):
    """It carries whether the direction has the length of a Newton step."""

    method: Method
    precondition: Callable[[Vector], Vector] | None

    @property
    def size(self) -> int:
        return self.method.traits.memory

    def prepare(self, point: Iterate) -> Iterate:
        rows = [jnp.broadcast_to(jnp.zeros_like(x), (self.size, *x.shape)) for x in point.x]
        zero = jnp.zeros_like(point.scalars.line.gg)
        pairs = SecantPairs(
            rows, rows, jnp.zeros(self.size, zero.dtype) + zero, 0 * point.scalars.nit
        )
        return point.carrying((zero > 0,), pairs)

    def preconditioned_gradient(self, new_point: NewPoint) -> PreconditionedGradient:
        pairs = self._restart_if_due(_remember(new_point, self.method), new_point.origin.scalars)
        h, scaled = self._times_inverse_hessian(new_point, pairs)
        h, new = descent_or_gradient(h, new_point)
        scaled &= new.usable
        return PreconditionedGradient(h, _Products(new, scaled), pairs)

    def next_direction(
        self, method: Method, step: Step, carried: tuple[Array, ...], products: _Products
    ) -> NewDirection:
        one = jnp.ones_like(step.dd)
        return self.restart(step, products)._replace(theta=one, beta=0 * one)

    def restart(self, step: Step, products: _Products) -> NewDirection:
        return NewDirection(1, 0, -products.new.gh, products.new.hh, (products.scaled,))

    def guess(self, extrapolated: Array, products: _Products) -> Array:
        return jnp.where(products.scaled, 1, extrapolated)

    def wants_probe(self, carried: tuple[Array, ...]) -> Array | bool:
        return self._is_tight or ~carried[0]

    @property
    def _is_tight(self) -> bool:
        """A tight search would refuse the step 1 so often that probing costs less."""
        return self.method.sigma < LOOSE_SIGMA

    def _restart_if_due(self, pairs: SecantPairs, scalars: Scalars) -> SecantPairs:
        """With exact steps and too few pairs to span the space this is CG, and restarts like it."""
        if not self._is_tight or self.size >= scalars.precision.size:
            return pairs
        entered = has_entered_quadratic(scalars.line.since_restart, scalars.line.quadratic_run)
        due = entered & (pairs.written > self.size)
        return pairs._replace(written=jnp.where(due, 0, pairs.written))

    def _times_inverse_hessian(
        self, new_point: NewPoint, pairs: SecantPairs
    ) -> tuple[Vector, Array]:
        """Also returns whether any pair gave the result a scale."""
        face, dtype = new_point.face, pairs.sz.dtype
        count = jnp.minimum(pairs.written, self.size)

        def dot(left: Vector, right: Vector) -> Array:
            return vectors.dot(left, right, dtype)

        def pair(age: Array) -> tuple[Vector, Vector, Array]:
            s, z, sz = _row(pairs[:3], (pairs.written - 1 - age) % self.size)
            s, z = face.keep(s), face.keep(z)
            return s, z, sz if face.is_whole else dot(s, z)

        def newest_first(age: Array, carry: Any) -> Any:
            vector, weights = carry
            s, z, sz = pair(age)
            inverse = jnp.where((sz > 0) & (1 / sz < jnp.inf), 1 / sz, 0)  # 0 leaves the pair out
            weight = inverse * dot(s, vector)
            weights = weights.at[age].set(jnp.stack([weight, inverse]))
            return vectors.add_scaled(vector, -weight, z), weights

        def oldest_first(index: Array, vector: Vector) -> Vector:
            age = count - 1 - index
            (s, z, _), (weight, inverse) = pair(age), weights[age]
            return vectors.add_scaled(vector, weight - inverse * dot(z, vector), s)

        first = (face.keep(new_point.gradient), jnp.stack([jnp.zeros_like(pairs.sz)] * 2, axis=1))
        vector, weights = shards.fori_loop(0 * count, count, newest_first, first)
        age = jnp.argmax(weights[:, 1] > 0).astype(count.dtype)
        z, scaled = pair(age)[1], weights[age, 1] > 0
        metric = new_point.origin.metric
        vector = metric.times_diagonal(vector)
        scale = 1 / (weights[age, 1] * dot(z, metric.times_diagonal(z)))
        if self.precondition is not None:
            # z'P z would take a second application, so P's size along this vector stands in.
            weighted = face.keep(self.precondition(vector))
            vector, scale = weighted, scale * dot(vector, vector) / dot(vector, weighted)
        vector = vectors.scale(jnp.where(scaled & jnp.isfinite(scale), scale, 1), vector)
        return shards.fori_loop(0 * count, count, oldest_first, vector), scaled


def _remember(new_point: NewPoint, method: Method) -> SecantPairs:
    """Add this step's pair. After any but an accepted step, all are forgotten."""
    pairs, size = new_point.origin.pairs, method.traits.memory
    assert pairs is not None
    s, dtype = new_point.displacement(), pairs.sz.dtype
    y = optax.tree.sub(new_point.gradient, new_point.origin.gradient)
    over_diagonal = new_point.origin.metric.over_diagonal(s)
    t = weighted_mu(new_point.mu(), method.traits.secant_order, method.traits.negative_mu_weight)
    t /= vectors.dot(s, over_diagonal, dtype)
    z = vectors.add_scaled(y, jnp.where(jnp.isfinite(t), t, 0), over_diagonal)
    s, z, sz = jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, pairs.written % size, 0),
        pairs[:3],
        (s, z, vectors.dot(s, z, dtype)),
    )
    return SecantPairs(s, z, sz, jnp.where(new_point.accepted, pairs.written + 1, 0))


def _row(rows: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, 0, False), rows)
