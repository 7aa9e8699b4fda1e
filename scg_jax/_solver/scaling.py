"""Chooses the unit that the gradient is stored in."""

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._solver.state import State


def is_out_of_range(state: State) -> Array:
    """Whether the gradient has strayed so far from its unit that products will lose digits."""
    floor = max(float(jnp.finfo(state._precision.dtype).tiny), state._precision.tiny**2) ** 0.6
    return ~((state._course.gg >= floor) & (state._course.gg <= 1 / floor))


def next_unit(state: State, largest: Array) -> Array:
    """The present unit, unless that is out of range. `largest` is max|g| in that unit."""
    unit, tiny = state._course.unit, state._precision.tiny
    wanted = jnp.where(largest > 0, jnp.clip(largest * unit, tiny, 1 / tiny), 1)
    return jnp.where(is_out_of_range(state), _power_of_two_below(wanted), unit)


def _power_of_two_below(value: Array) -> Array:
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type(bits & -(1 << info.nmant), value.dtype)
