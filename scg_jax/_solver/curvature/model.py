"""What a measurement of the Hessian says about a point, in the unit of its gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.packing import Packed
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature.metric import Metric
from scg_jax._solver.iterate import Factor, Point, Scalars
from scg_jax._solver.stopping import noise

# A curvature c'Hc is compared with the sum of H_ii c_i^2, whose rounding errors it inherits.
CLEAR = 16  # roundings, beyond which a curvature is real
FIRM = 1000  # and beyond which it does not depend on how x is rounded
FLATTEST = 0.01  # roundings: what a smaller one is taken for, in the worst case
MAX_ESCAPES = 2  # a way off a saddle that has led nowhere this often was only rounding


class ModelScalars(NamedTuple):
    gain: Array  # how much a Newton step could lower f
    hidden_gain: Array  # how much more, were every doubtful curvature as small as it might be
    unsolved_gain: Array  # and how much more may lie in what linear CG had no time for
    concave_gain: Array  # the part of a step's gain along directions that firmly curve down
    negative_curvature: Array  # along the way off a saddle, or 0 if there is none
    escaping: Array  # whether the direction is that way
    stiffness: Array  # |H_ii| is about this over the metric's D_i
    is_singular: Array  # whether some direction has no clear curvature
    may_be_singular: Array  # or else one that the error in x could have caused
    softness: Array  # the sum of the logarithms of such curvatures, or NaN if any may be 0
    is_searched: Array  # whether negative curvature would have been found
    complete: Array  # False if the evaluations ran out, or the products were not finite
    has_factor: Array


class QuadraticModel(NamedTuple):
    scalars: Packed[ModelScalars]
    direction: Vector  # the Newton step, or the way off a saddle
    firm_step: Vector  # the Newton step without its drift along directions that may be flat
    metric: Metric
    stiffnesses: list[Array]  # |H_ii|, roughly
    # The sum of |H_ij x_j|, roughly: rounding x moves g_i by eps times it. Empty with a gtol.
    couplings: list[Array]
    factor: Factor | None = None
    room: Point | None = None  # the iterate's spare vectors, if the measurement has used them


def least_believed(scalars: Scalars) -> Array:
    """The share of its scale from which a curvature is believed.

    Along a curved valley, a soft one may come from nothing but the height of x above the floor.
    """
    precision = scalars.precision
    in_valley = scalars.fun.astype(precision.dtype) > scalars.examination.valley_end
    return jnp.where(in_valley, FIRM * precision.eps, CLEAR * precision.eps).astype(precision.dtype)


def excess_slope(slope: Array, scale: Array, scalars: Scalars) -> Array:
    """What rounding does not explain of a slope."""
    return jnp.maximum(jnp.abs(slope) - noise.in_slope(scalars, scale, scalars.line.unit), 0)


def worst_gain(slope: Array, scale: Array, scalars: Scalars) -> Array:
    """The gain along a direction, were it as flat as the dtype can tell from singular."""
    excess = excess_slope(slope, scale, scalars)
    return jnp.where(
        excess == 0, 0, excess * (excess / scale) / (2 * FLATTEST * scalars.precision.eps)
    )


def is_known_convex(scalars: Scalars, level: Array) -> Array:
    """Whether f has hardly fallen since a search for negative curvature found none."""
    return scalars.examination.convex_at - scalars.fun.astype(level.dtype) <= level


def is_time_to_escape(scalars: Scalars, curvature: Array, gain: Array, xhx: Array) -> Array:
    """Whether there is a way off a saddle, and a Newton step has nothing more to offer."""
    unit, examination = scalars.line.unit, scalars.examination
    gain, xhx, size = gain * unit, xhx * unit, jnp.abs(scalars.fun).astype(gain.dtype)
    is_stuck = (examination.stalls > 0) | (gain <= 4 * noise.least_gain(scalars, xhx + size))
    gain_below_noise = gain <= noise.at_minimum(scalars, xhx)
    return (curvature < 0) & is_stuck & gain_below_noise & (examination.escapes < MAX_ESCAPES)
