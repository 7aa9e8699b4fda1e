"""The audit's last check: whether x is stuck against the wall of a valley too narrow to follow.

There the gradient is mostly rounding error from the stiff directions, and hides the slope along
the valley. Taking the change in the gradient out of a displacement, again and again, leaves only
its soft part, and a step along that shows whether f still falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation
from scg_jax._solver import noise
from scg_jax._solver.iterate import Iterate
from scg_jax._vector import Vector

MAX_TURNS = 200
VANISHED = 1e-3  # a displacement that shrinks to this share of itself has no soft part
CLEARLY_LOWER = 4  # times the noise that rounding x causes in f
LEAST_SHARE = 1e-3  # f is taken to be zero below this share of its sensitivity to x


class Heading(NamedTuple):
    displacement: Vector
    surviving: Array  # the share of the first displacement that the turns have left


def is_plausible(point: Iterate, sensitivity: Array) -> Array:
    """Whether a slope hidden in the gradient could matter. `sensitivity` is the sum of |g x|."""
    visible = _relative_length(point) * sensitivity > noise.level(point.scalars)
    return visible & (jnp.abs(point.scalars.fun) > LEAST_SHARE * sensitivity)


def turn(
    heading: Heading, point: Iterate, displacement: Vector, change: Vector, x_size: Array
) -> Heading:
    """The next heading, given that `displacement` changed the gradient by `change`."""
    dtype = point.scalars.precision.dtype
    steep = _vector.scale(1 / _vector.max_abs(change, dtype), change)
    share = _vector.dot(displacement, steep, dtype) / _vector.dot(steep, steep, dtype)
    turned = _vector.add_scaled(displacement, -share, steep)
    size = _vector.max_abs(turned, dtype)
    downhill = jnp.where(_vector.dot(turned, point.gradient, dtype) > 0, -1, 1).astype(dtype)
    return Heading(
        displacement=_vector.scale(downhill * _relative_length(point) * x_size / size, turned),
        surviving=heading.surviving * size / _vector.max_abs(displacement, dtype),
    )


def is_lower(point: Iterate, sensitivity: Array, displacement: Vector, seen: Evaluation) -> Array:
    """Whether both f and its slopes say that the displaced point is clearly lower."""
    gradients = optax.tree.add(point.gradient, seen.gradient)
    from_slopes = 0.5 * _vector.dot(gradients, displacement, point.scalars.precision.dtype)
    drop = (
        -jnp.maximum(noise.change_to(seen.fun, point.scalars), from_slopes)
        * point.scalars.course.unit
    )
    return drop > noise.level(point.scalars) + CLEARLY_LOWER * noise.from_rounding_x(
        point.scalars, sensitivity
    )


def has_vanished(heading: Heading) -> Array:
    return ~(heading.surviving > VANISHED)


def _relative_length(point: Iterate) -> float:
    """A minimum that is nearer than this has been found."""
    return max(point.scalars.precision.eps**0.5, 1e-6)
