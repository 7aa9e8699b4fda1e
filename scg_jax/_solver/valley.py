"""The audit's last check: whether x is stuck against the wall of a valley too narrow to follow.

There the gradient is mostly rounding error from the stiff directions, and hides the slope along
the valley. Taking the change in the gradient out of a displacement, again and again, leaves only
its soft part, and a step along that shows whether f still falls.
"""

import dataclasses

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation
from scg_jax._solver import noise
from scg_jax._solver.iterate import Iterate, Scalars
from scg_jax._vector import Vector

MAX_TURNS = 200
MAX_FOLLOWED = 8  # past this, following a valley by audits is a crawl
VANISHED = 1e-3  # a displacement that shrinks to this share of itself has no soft part
CLEARLY_LOWER = 4  # times the noise that rounding x causes in f
LEAST_SHARE = 1e-4  # f is taken to be zero below this share of its sensitivity to x


def is_plausible(state: Scalars, sensitivity: Array) -> Array:
    """Whether a slope hidden in the gradient could matter. `sensitivity` is the sum of |g x|."""
    visible = _relative_length(state) * sensitivity > noise.level(state)
    # Once the solver has had its chances, a valley counts against it only if f is not near zero.
    share = jnp.where(can_follow(state), CLEARLY_LOWER * state.precision.eps, LEAST_SHARE)
    return visible & (jnp.abs(state.fun).astype(sensitivity.dtype) > share * sensitivity)


def can_follow(state: Scalars) -> Array:
    return state.watch.valleys < MAX_FOLLOWED


def follow(point: Iterate, displacement: Vector) -> Iterate:
    """Set the next search off along a displacement that was found to lower f."""
    state, dtype = point.scalars, point.scalars.precision.dtype
    length = _vector.norm(displacement, dtype)
    guess = length / jnp.sqrt(state.course.gg)
    direction = _vector.scale(1 / guess, displacement)  # as long as g, like any other direction
    slope = _vector.dot(point.gradient, direction, dtype)
    course = state.course._replace(slope=slope, dd=state.course.gg, guess=guess)
    watch = state.watch._replace(valleys=state.watch.valleys + 1)
    return point._replace(
        direction=direction, scalars=dataclasses.replace(state, course=course, watch=watch)
    )


def turn(
    point: Iterate, displacement: Vector, displaced_gradient: Vector, x_size: Array
) -> tuple[Vector, Array]:
    """The next displacement, pointing downhill, and the share of the last that is left in it."""
    dtype = point.scalars.precision.dtype
    change = optax.tree.sub(displaced_gradient, point.gradient)
    along = _vector.dot(displacement, change, dtype) / _vector.dot(change, change, dtype)
    turned = _vector.add_scaled(displacement, -along, change)
    size = _vector.max_abs(turned, dtype)
    length = _relative_length(point.scalars) * x_size
    length = jnp.where(_vector.dot(turned, point.gradient, dtype) > 0, -length, length)
    return _vector.scale(length / size, turned), size / _vector.max_abs(displacement, dtype)


def is_lower(point: Iterate, sensitivity: Array, displacement: Vector, seen: Evaluation) -> Array:
    """Whether both f and its slopes say that the displaced point is clearly lower."""
    state = point.scalars
    slopes = [
        _vector.dot(g, displacement, state.precision.dtype) for g in (point.gradient, seen.gradient)
    ]
    drop = -jnp.maximum(noise.change_to(seen.fun, state), 0.5 * sum(slopes)) * state.course.unit
    return drop > noise.level(state) + CLEARLY_LOWER * noise.from_rounding_x(state, sensitivity)


def is_still_suspect(state: Scalars, sensitivity: Array, surviving: Array) -> Array:
    """Whether a valley that this solve met earlier is still there, though no step showed a fall."""
    far_from_zero = jnp.abs(state.fun).astype(sensitivity.dtype) > LEAST_SHARE * sensitivity
    return (state.watch.valleys > 0) & (surviving > VANISHED) & far_from_zero


def is_exhausted(surviving: Array, turns: Array) -> Array:
    return ~(surviving > VANISHED) | (turns >= MAX_TURNS)


def _relative_length(state: Scalars) -> float:
    """A minimum that is nearer than this has been found."""
    return max(state.precision.eps**0.5, 1e-6)
