"""How far differences of f can be believed."""

import jax.numpy as jnp
from jax import Array

from scg_jax._solver.state import State

ROUNDINGS = 200  # the rounding errors allowed for in one value of f


def level(state: State) -> Array:
    """The size below which a difference of f is taken for rounding error."""
    precision = state._precision
    assumed = precision.roundings(ROUNDINGS) * jnp.abs(state.fun).astype(precision.dtype)
    return jnp.maximum(assumed, state._watch.measured_noise)


def change_from(state: State, value: Array) -> Array:
    """value - f, in the units of the state's gradient."""
    dtype = state._precision.dtype
    return (value.astype(dtype) - state.fun.astype(dtype)) / state._course.unit


def from_quantum(state: State, quantum: Array) -> Array:
    """The noise level implied by the smallest difference that f was seen to make.

    Cancellation can make it far larger than eps |f|. The cap keeps a jump in f, such as a
    penalty wall, from passing for noise.
    """
    cap = state._precision.eps**0.5 * jnp.maximum(jnp.abs(state._watch.start_fun), 1)
    return jnp.minimum(ROUNDINGS * quantum * state._course.unit, cap)
