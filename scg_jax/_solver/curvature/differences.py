"""A product of the Hessian with a vector by differences, one gradient at a time.

The step grows until the change in the slope stands clear. A kink changes the slope by no more than
its own size, so it cannot pass for curvature.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import Packed
from scg_jax._core.vectors import Vector
from scg_jax._solver.iterate import Due, PackedIterate, Scalars
from scg_jax._solver.region import Box
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

FIRST_STEP = 4  # times the square root of eps, relative to x
GROWTH = 16
CLEARANCE = 64  # times the slope, which at a stall is as large as its own noise


class Progress(NamedTuple):
    active: Array
    gradients: Array  # that the whole measurement has taken
    turn: Array
    step: Array
    room_ahead: Array
    room_behind: Array
    slope: Array  # at x
    last_slope: Array
    weight: Array  # of the last change in the gradient


class Difference(NamedTuple):
    progress: Packed[Progress]
    product: Vector  # between the two sides of a central difference, the gradient on the first


@dataclasses.dataclass(frozen=True)
class Differences:
    point: PackedIterate
    settings: Settings
    vector: Vector
    central: bool  # or else forward, which needs a vector less and half of the gradients

    def begin(self, reach: Array, gradients: Array, wanted: Array, otherwise: Vector) -> Difference:
        """`reach` times the vector is about as large as the part of x that it moves."""
        point, region = self.point.vectors, self.settings.region
        slope = self.slope_of(point.gradient)
        rooms = [region.room(point.x, optax.tree.scale(sign, self.vector)) for sign in (1, -1)]

        def begin(scalars: Scalars, inputs: tuple[Array, ...]) -> Progress:
            reach, gradients, wanted, slope, *rooms = inputs
            step = FIRST_STEP * scalars.precision.eps**0.5 * reach
            active = wanted & criteria.can_measure(scalars, self.settings, gradients)
            ahead, behind = rooms
            return Progress(active, gradients, 0 * gradients, step, ahead, behind, *[slope] * 3)

        rooms = [jnp.asarray(room).astype(slope.dtype) for room in rooms]
        progress = self.point.scalars.derive(begin, (reach, gradients, wanted, slope, *rooms))
        return Difference(progress, otherwise)

    def next_point(self, difference: Difference) -> Vector:
        offset = self._offset_and_width(difference.progress.open())[0]
        moved = vectors.add_scaled(self.point.vectors.x, offset, self.vector)
        return self.settings.region.project(moved)

    def absorb(self, difference: Difference, gradient: Vector) -> Difference:
        slope = self.slope_of(gradient)
        progress = self.point.scalars.derive(self._judge, difference.progress, slope)
        other_side = difference.product if self.central else self.point.vectors.gradient
        product = vectors.scale(progress.open().weight, optax.tree.sub(gradient, other_side))
        if self.central:
            product = vectors.select(
                self._is_last_side(difference.progress.open()), product, gradient
            )
        return Difference(progress, product)

    def slope_of(self, gradient: Vector) -> Array:
        if isinstance(self.settings.region, Box):  # a held variable may have no second derivative
            gradient = [jnp.where(d == 0, 0, g) for d, g in zip(self.vector, gradient, strict=True)]
        return vectors.dot(self.vector, gradient, self.point.scalars.dtype)

    def _is_last_side(self, now: Progress) -> Array:
        return (now.turn & 1 == 1) | (not self.central)

    def _offset_and_width(self, now: Progress) -> tuple[Array, Array]:
        ahead, behind = (jnp.minimum(now.step, room) for room in (now.room_ahead, now.room_behind))
        if self.central:
            return jnp.where(self._is_last_side(now), ahead, -behind), ahead + behind
        return (offset := jnp.where(ahead >= behind, ahead, -behind)), offset

    def _judge(self, scalars: Scalars, now: Progress, slope: Array) -> Progress:
        sides, is_last_side = 1 + self.central, self._is_last_side(now)
        tries = round(-jnp.finfo(scalars.precision.dtype).machep / 8) + 1  # the last reaches |x|
        least = jnp.where(scalars.due == Due.STALLED, CLEARANCE * jnp.abs(now.slope), 0)
        rise = jnp.abs(slope - (now.last_slope if self.central else now.slope))
        # A step that has just grown may have met far steeper curvature than is here.
        excess = jnp.where((now.turn >= sides) & (least > 0), rise / (4 * GROWTH * least), 1)
        width = self._offset_and_width(now)[1]
        again = (rise <= least) & (now.turn < sides * tries - 1)
        again &= criteria.can_measure(scalars, self.settings, now.gradients + 1)
        return now._replace(
            active=~is_last_side | again,
            gradients=now.gradients + 1,
            turn=now.turn + 1,
            step=jnp.where(is_last_side, GROWTH * now.step, now.step),
            last_slope=slope,
            weight=jnp.where(width == 0, 0, 1 / (jnp.maximum(excess, 1) * width)),
        )
