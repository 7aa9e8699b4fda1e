"""Chooses the unit that the gradient is stored in."""

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core.precision import Precision
from scg_jax._solver.iterate import Scalars


def is_out_of_range(gg: Array, precision: Precision) -> Array:
    """Whether the gradient has strayed so far from its unit that products will lose digits."""
    floor = max(float(jnp.finfo(precision.dtype).tiny), precision.tiny**2) ** 0.6
    return ~((gg >= floor) & (gg <= 1 / floor))


def next_unit(scalars: Scalars, largest: Array, has_metric: bool) -> Array:
    """The present unit, unless that is out of range. `largest` is max|g| in that unit."""
    unit, tiny = scalars.line.unit, scalars.precision.tiny
    if has_metric:
        gg = scalars.line.gg
        largest = jnp.where((gg > 0) & (gg < jnp.inf), jnp.sqrt(gg), largest)
    wanted = jnp.where(largest > 0, jnp.clip(largest * unit, tiny, 1 / tiny), 1)
    return jnp.where(
        is_out_of_range(scalars.line.gg, scalars.precision), _power_of_two_below(wanted), unit
    )


def _power_of_two_below(value: Array) -> Array:
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type(bits & -(1 << info.nmant), value.dtype)
