"""The method in the variables u of x = C u, for a preconditioner P = C C'.

Products of two gradients gain a P, and d'd becomes d'P^-1 d, which has a recurrence of its own.
So P is applied once in an iteration, and never inverted.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method, Step
from scg_jax._solver.direction.plain import (
    DirectionUpdate,
    NewDirection,
    NewPoint,
    PreconditionedGradient,
)
from scg_jax._solver.iterate import Iterate


class DescentCheck(NamedTuple):
    usable: Array  # if not, the gradient has taken the place of h
    gh: Array
    hh: Array


def descent_or_gradient(h: Vector, new_point: NewPoint) -> tuple[Vector, DescentCheck]:
    """h, or the gradient if -h is not clearly downhill or the last search failed."""
    precision = new_point.origin.scalars.precision
    gradient = new_point.face.keep(new_point.gradient)
    h = new_point.face.admit(h)
    gh = vectors.dot(gradient, h, precision.dtype)
    hh = new_point.origin.metric.of_steps(h, h, precision.dtype)
    steep = gh > precision.eps * jnp.sqrt(new_point.gg) * jnp.sqrt(hh)
    usable = steep & (hh > 0) & ~new_point.failed
    fallback = (new_point.times_diagonal, new_point.gg, new_point.gg)
    h, gh, hh = vectors.select(usable, (h, gh, hh), fallback)
    return h, DescentCheck(usable, gh, hh)


class _Products(NamedTuple):
    new: DescentCheck
    cross: Array  # h+'g
    hd: Array


@dataclasses.dataclass(frozen=True)
class Preconditioned(DirectionUpdate):
    """It carries g'h, d'P^-1 d, and whether those are with P or with the identity in its place."""

    apply: Callable[[Vector], Vector]

    def prepare(self, point: Iterate) -> Iterate:
        one = jnp.ones_like(point.scalars.line.gg)
        return point.carrying((one, one, one > 0), None)

    def preconditioned_gradient(self, new_point: NewPoint) -> PreconditionedGradient:
        point, face = new_point.origin, new_point.face
        h, new = descent_or_gradient(self.apply(face.keep(new_point.gradient)), new_point)
        cross, hd = (
            vectors.dot(h, old, point.scalars.precision.dtype)
            for old in (point.gradient, face.carry(point.direction))
        )
        return PreconditionedGradient(h, _Products(new, cross, hd))

    def next_direction(
        self, method: Method, step: Step, carried: tuple[Array, ...], products: _Products
    ) -> NewDirection:
        (old_gh, old_length, was_usable), (new, cross, hd) = carried, products
        weighted = step._replace(old_gg=old_gh, new_gg=new.gh, cross=cross, dd=old_length)
        theta, beta, slope, length, _ = super().next_direction(method, weighted, (), None)
        dd = beta * (beta * step.dd - 2 * theta * hd) + theta**2 * new.hh
        slope = jnp.where((new.usable == was_usable) & (length > 0), slope, 0)
        return NewDirection(theta, beta, slope, dd, (new.gh, length, new.usable))

    def restart(self, step: Step, products: _Products) -> NewDirection:
        new = products.new
        return NewDirection(1, 0, -new.gh, new.hh, (new.gh, new.gh, new.usable))
