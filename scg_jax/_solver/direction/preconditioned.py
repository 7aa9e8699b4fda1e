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
from scg_jax._solver.direction.plain import Arrival, Heading, Steering, Turn
from scg_jax._solver.iterate import Iterate


class Downhill(NamedTuple):
    usable: Array  # if not, the gradient has taken the place of h
    gh: Array
    hh: Array


def or_gradient(heading: Vector, arrival: Arrival) -> tuple[Vector, Downhill]:
    """h, unless -h is not clearly downhill, or the last search has just failed with its like."""
    precision, gradient = arrival.point.scalars.precision, arrival.face.keep(arrival.gradient)
    heading = arrival.face.admit(heading)
    gh = vectors.dot(gradient, heading, precision.dtype)
    hh = arrival.point.metric.of_steps(heading, heading, precision.dtype)
    steep = gh > precision.eps * jnp.sqrt(arrival.gg) * jnp.sqrt(hh)
    usable = steep & (hh > 0) & ~arrival.failed
    fallback = (arrival.raised, arrival.gg, arrival.gg)
    heading, gh, hh = vectors.select(usable, (heading, gh, hh), fallback)
    return heading, Downhill(usable, gh, hh)


class _Products(NamedTuple):
    new: Downhill
    cross: Array  # h+'g
    hd: Array


@dataclasses.dataclass(frozen=True)
class Preconditioned(Steering):
    """It carries g'h, d'P^-1 d, and whether those are with P or with the identity in its place."""

    apply: Callable[[Vector], Vector]

    def prepare(self, point: Iterate) -> Iterate:
        one = jnp.ones_like(point.scalars.course.gg)
        return point.carrying((one, one, one > 0), None)

    def head(self, arrival: Arrival) -> Heading:
        point, face = arrival.point, arrival.face
        heading, new = or_gradient(self.apply(face.keep(arrival.gradient)), arrival)
        cross, hd = (
            vectors.dot(heading, old, point.scalars.precision.dtype)
            for old in (point.gradient, face.carry(point.direction))
        )
        return Heading(heading, _Products(new, cross, hd))

    def turn(
        self, method: Method, step: Step, carried: tuple[Array, ...], products: _Products
    ) -> Turn:
        (old_gh, old_length, was_usable), (new, cross, hd) = carried, products
        weighted = step._replace(old_gg=old_gh, new_gg=new.gh, cross=cross, dd=old_length)
        theta, beta, slope, length, _ = super().turn(method, weighted, (), None)
        dd = beta * (beta * step.dd - 2 * theta * hd) + theta**2 * new.hh
        slope = jnp.where((new.usable == was_usable) & (length > 0), slope, 0)
        return Turn(theta, beta, slope, dd, (new.gh, length, new.usable))

    def restart(self, step: Step, products: _Products) -> Turn:
        new = products.new
        return Turn(1, 0, -new.gh, new.hh, (new.gh, new.gh, new.usable))
