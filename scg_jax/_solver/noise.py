"""How far differences of f can be believed."""

import jax.numpy as jnp
from jax import Array

from scg_jax._solver.state import State

ROUNDINGS = 200  # the rounding errors allowed for in one value of f
X_ROUNDINGS = 4  # and in one entry of x
JUMP_ALLOWANCE = 32  # one jump is a small sample of the noise


def level(state: State) -> Array:
    """The size below which a difference of f is taken for rounding error."""
    precision = state._precision
    assumed = precision.roundings(ROUNDINGS) * jnp.abs(state.fun).astype(precision.dtype)
    return jnp.maximum(assumed, state._watch.measured_noise)


def change_to(value: Array, state: State) -> Array:
    """value - f, in the units of the state's gradient."""
    dtype = state._precision.dtype
    return (value.astype(dtype) - state.fun.astype(dtype)) / state._course.unit


def believed(change: Array, from_slopes: Array, state: State) -> Array:
    """A change in f, or the trapezoid rule's estimate of it where f is too coarse to disagree."""
    hidden = jnp.abs(change - from_slopes) * state._course.unit <= level(state)
    return jnp.where(hidden | (change == 0), from_slopes, change)


def from_rounding_x(state: State, sensitivity: Array) -> Array:
    """The noise that rounding x causes in f. `sensitivity` is the sum of |g x|, or a bound on it."""
    return X_ROUNDINGS * state._precision.eps * sensitivity


def from_jump(jump: Array, state: State) -> Array:
    """The noise level implied by a jump in f between two points that the slopes cannot tell apart.

    Cancellation can make that far larger than eps |f|. A jump too large for rounding, such as a
    penalty wall, implies nothing.
    """
    precision = state._precision
    cap = jnp.maximum(
        precision.roundings(1000)
        * jnp.maximum(
            jnp.abs(state._watch.start_fun), state._watch.gradient_scale * state._watch.start_size
        ),
        precision.eps**0.5 * jnp.maximum(jnp.abs(state.fun).astype(precision.dtype), 1),
    )
    return jnp.where(jump <= cap, jnp.minimum(JUMP_ALLOWANCE * jump, cap), 0)
