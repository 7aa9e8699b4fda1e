"""How far differences of f can be believed."""

import jax.numpy as jnp
from jax import Array

from scg_jax._solver.iterate import Scalars

ROUNDINGS = 200  # the rounding errors allowed for in one value of f
X_ROUNDINGS = 4  # and in one entry of x
STEP_ROUNDINGS = 256  # a step or a gradient of no more is too coarse to matter, or to model
JUMP_ALLOWANCE = 32  # one jump is a small sample of the noise


def level(state: Scalars) -> Array:
    """The size below which a difference of f is taken for rounding error."""
    precision = state.precision
    assumed = precision.roundings(ROUNDINGS) * jnp.abs(state.fun).astype(precision.dtype)
    return jnp.maximum(assumed, state.monitor.measured_noise)


def change_to(value: Array, state: Scalars) -> Array:
    """value - f, in the units of the state's gradient."""
    dtype = state.precision.dtype
    return (value.astype(dtype) - state.fun.astype(dtype)) / state.line.unit


def believed(change: Array, from_slopes: Array, state: Scalars) -> Array:
    """A change in f, or the trapezoid rule's estimate of it where f is too coarse to disagree."""
    hidden = jnp.abs(change - from_slopes) * state.line.unit <= level(state)
    return jnp.where(hidden | (change == 0), from_slopes, change)


def from_rounding_x(state: Scalars, sensitivity: Array) -> Array:
    """The noise that rounding x causes in f. `sensitivity` is the sum of |g x|, or more."""
    return X_ROUNDINGS * state.precision.eps * sensitivity


def least_gain(state: Scalars, energy: Array) -> Array:
    """How far rounding x can hold f above a minimum, given the sum of H_ii x_i^2."""
    return X_ROUNDINGS * state.precision.eps**2 * energy


def from_energy(state: Scalars, energy: Array) -> Array:
    """The noise in f near a minimum. A sum of squares rounds its residuals, hence the root of f."""
    size = jnp.abs(state.fun).astype(energy.dtype)
    return least_gain(state, energy) + state.precision.eps * jnp.sqrt(size) * jnp.sqrt(energy)


def at_minimum(state: Scalars, energy: Array) -> Array:
    """The gain that is lost in the noise of f. It allows less for a jump than a search does."""
    precision, size = state.precision, jnp.abs(state.fun).astype(energy.dtype)
    assumed = precision.roundings(ROUNDINGS) * size + from_energy(state, energy)
    return jnp.maximum(assumed, state.monitor.measured_noise / 8) + precision.tiny / precision.eps


def in_slope_along_x(state: Scalars, energy: Array, sensitivity: Array) -> Array:
    """The noise in the sum of |g x|, which is `sensitivity`. It shows changes too slight for f."""
    size, precision = jnp.abs(state.fun).astype(energy.dtype), state.precision
    terms = energy + jnp.sqrt(size) * jnp.sqrt(energy) + sensitivity
    return precision.roundings(ROUNDINGS) * terms + precision.tiny / precision.eps


def has_vanished(state: Scalars, earlier: Array) -> Array:
    """Whether f has all but reached 0, beside an earlier value."""
    return jnp.abs(state.fun).astype(earlier.dtype) < state.precision.eps**1.5 * jnp.abs(earlier)


def from_jump(jump: Array, state: Scalars) -> Array:
    """The noise level implied by a jump in f between two points that the slopes cannot tell apart.

    Cancellation can make that far larger than eps |f|. A jump too large for rounding, such as a
    penalty wall, implies nothing.
    """
    precision = state.precision
    scale = jnp.maximum(jnp.abs(state.monitor.start_fun), state.examination.energy)
    size = jnp.abs(state.fun).astype(precision.dtype)
    cap = jnp.maximum(precision.roundings(1000) * scale, precision.eps**0.5 * size)
    return jnp.where(jump <= cap, jnp.minimum(JUMP_ALLOWANCE * jump, cap), 0)
