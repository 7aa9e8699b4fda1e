"""Sums and extremes, in the forms that cost XLA least when the array is small.

Every reduction in a program adds to the time of each launch, whether or not it is reached, and one
along an axis of over 32 entries is split into three kernels. So a few entries are written out, and
a few rows of 32 are first laid on top of one another.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

WRITTEN_OUT, ROW = 4, 32  # entries


def total(values: Array, axis: int | None = None, where: Array | None = None) -> Array:
    return _reduce(jnp.sum, jnp.add, 0, values, axis, where)


def greatest(values: Array) -> Array:
    return _reduce(functools.partial(jnp.max, initial=-jnp.inf), jnp.maximum, -jnp.inf, values)


def least(values: Array, where: Array) -> Array:
    """Infinity where there is none."""
    smallest = functools.partial(jnp.min, initial=jnp.inf)
    return _reduce(smallest, jnp.minimum, jnp.inf, values, None, where)


def any_of(flags: Array) -> Array:
    return _reduce(jnp.any, jnp.logical_or, False, flags)


def is_small(values: Array) -> bool:
    return 0 < values.size <= WRITTEN_OUT * ROW and not any(jax.typeof(values).sharding.spec)


def _reduce(
    whole: Callable[..., Array],
    pair: Callable[[Array, Array], Array],
    identity: Any,
    values: Array,
    axis: int | None = None,
    where: Array | None = None,
) -> Array:
    if where is not None:
        values = jnp.where(where, values, identity)
    if not is_small(values):
        return whole(values, axis)
    if axis is None:
        values, axis = values.ravel(), 0
    count = values.shape[axis]
    if count <= WRITTEN_OUT:
        return functools.reduce(pair, jnp.unstack(values, axis=axis))
    if count <= ROW or values.ndim > 1:
        return whole(values, axis)
    rows = -(-count // ROW)
    padded = jnp.pad(values, (0, -count % rows), constant_values=identity)
    return whole(functools.reduce(pair, jnp.split(padded, rows)))
