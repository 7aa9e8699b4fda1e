"""How far differences of f can be believed."""

import jax.numpy as jnp
from jax import Array

from scg_jax._solver.iterate import Scalars

ROUNDINGS = 200  # the rounding errors allowed for in one value of f
X_ROUNDINGS = 4  # and in one entry of x
SLOPE_ROUNDINGS = 16  # and in a slope
STEP_ROUNDINGS = 256  # a step or a gradient of no more is too coarse to matter, or to model
PLUNGE = 1e-6  # the share of f that is left
JUMP_ALLOWANCE = 32  # one jump is a small sample of the noise


def level(scalars: Scalars) -> Array:
    """The size below which a difference of f is taken for rounding error."""
    precision = scalars.precision
    assumed = precision.roundings(ROUNDINGS) * jnp.abs(scalars.fun).astype(precision.dtype)
    if scalars.damping is not None:  # the Jacobian shows how the residuals are rounded
        assumed += from_xhx(scalars, scalars.damping.xhx)
    return jnp.maximum(assumed, scalars.monitor.measured_noise)


def change_to(value: Array, scalars: Scalars) -> Array:
    """value - f, in the units of the state's gradient."""
    dtype = scalars.precision.dtype
    return (value.astype(dtype) - scalars.fun.astype(dtype)) / scalars.line.unit


def believed(change: Array, from_slopes: Array, scalars: Scalars) -> Array:
    """A change in f, or the trapezoid rule's estimate of it where f is too coarse to disagree."""
    hidden = jnp.abs(change - from_slopes) * scalars.line.unit <= level(scalars)
    return jnp.where(hidden | (change == 0), from_slopes, change)


def from_rounding_x(scalars: Scalars, sensitivity: Array) -> Array:
    """The noise that rounding x causes in f. `sensitivity` is the sum of |g x|, or more."""
    return X_ROUNDINGS * scalars.precision.eps * sensitivity


def least_gain(scalars: Scalars, xhx: Array) -> Array:
    """How far rounding x can hold f above a minimum, given the sum of H_ii x_i^2."""
    return X_ROUNDINGS * scalars.precision.eps**2 * xhx


def in_slope(scalars: Scalars, shs: Array, unit: Array | float = 1.0) -> Array:
    """The noise in g's, whose terms are about the root of f times the sum of H_ii s_i^2."""
    size = jnp.abs(scalars.fun).astype(shs.dtype) / unit
    return SLOPE_ROUNDINGS * scalars.precision.eps * jnp.sqrt(shs) * jnp.sqrt(size)


def from_xhx(scalars: Scalars, xhx: Array) -> Array:
    """The noise in f near a minimum. A sum of squares rounds its residuals, hence the root of f."""
    return least_gain(scalars, xhx) + in_slope(scalars, xhx) / SLOPE_ROUNDINGS


def is_slope_noise(scalars: Scalars, slope: Array) -> Array:
    """Whether g's, for a whole Gauss-Newton step s, is no more than rounding would give it."""
    assert scalars.damping is not None
    size, eps = jnp.abs(scalars.fun).astype(slope.dtype), scalars.precision.eps
    floor = (SLOPE_ROUNDINGS * eps) ** 2 * size + least_gain(scalars, scalars.damping.xhx)
    return (-slope * scalars.line.unit <= floor) & ~scalars.damping.is_held_back


def of_f_alone(scalars: Scalars) -> Array:
    """The gain that is lost in rounding f itself, whatever rounding x does."""
    precision, size = scalars.precision, jnp.abs(scalars.fun).astype(scalars.precision.dtype)
    return precision.roundings(ROUNDINGS) * size + precision.tiny / precision.eps


def at_minimum(scalars: Scalars, xhx: Array) -> Array:
    """The gain that is lost in the noise of f. It allows less for a jump than a search does."""
    assumed = of_f_alone(scalars) + from_xhx(scalars, xhx)
    return jnp.maximum(assumed, scalars.monitor.measured_noise / 8)


def has_vanished(scalars: Scalars, earlier: Array) -> Array:
    """Whether f has all but reached 0, beside an earlier value."""
    size = jnp.abs(scalars.fun).astype(earlier.dtype)
    return size < scalars.precision.eps**1.5 * jnp.abs(earlier)


def has_collapsed(scalars: Scalars, is_tiny: Array) -> Array:
    """Whether f and every variable have all but reached 0, where rounding would never stop them.

    `is_tiny` says so of the variables. From a far start any minimum seems to be at 0, but only on
    the way to 0 does f plunge from each examination to the next.
    """
    last = jnp.abs(scalars.examination.fun)
    plunges = jnp.abs(scalars.fun).astype(last.dtype) <= PLUNGE * last
    return is_tiny & plunges & has_vanished(scalars, scalars.monitor.start_fun)


def from_jump(jump: Array, scalars: Scalars) -> Array:
    """The noise level implied by a jump in f between two points that the slopes cannot tell apart.

    Cancellation can make that far larger than eps |f|. A jump too large for rounding, such as a
    penalty wall, implies nothing.
    """
    precision = scalars.precision
    scale = jnp.maximum(jnp.abs(scalars.monitor.start_fun), scalars.examination.xhx)
    size = jnp.abs(scalars.fun).astype(precision.dtype)
    cap = jnp.maximum(precision.roundings(1000) * scale, precision.eps**0.5 * size)
    return jnp.where(jump <= cap, jnp.minimum(JUMP_ALLOWANCE * jump, cap), 0)
