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
import numpy as np
from jax import Array

from scg_jax._core.placement import may_be_sharded

WRITTEN_OUT, ROW = 4, 32  # entries
SMALL = WRITTEN_OUT * ROW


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


def is_small(values: Array, up_to: int = SMALL) -> bool:
    return 0 < values.size <= up_to and not any(jax.typeof(values).sharding.spec)


def can_share_a_pass(arrays: list[Array], up_to: int) -> bool:
    """XLA would gather a sharded array for it."""
    first = arrays[0]
    alike = all(array.shape == first.shape and is_small(array, up_to) for array in arrays)
    return alike and first.size > WRITTEN_OUT and not any(map(may_be_sharded, arrays))


def in_one_pass(terms: list[Array], is_maximum: list[bool]) -> list[Array]:
    """The sum or the maximum of each, whose entries must then be 0 or more."""

    def pair(left: list[Array], right: list[Array]) -> list[Array]:
        joins = (jax.lax.max if flag else jax.lax.add for flag in is_maximum)
        return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]

    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, pair, range(terms[0].ndim))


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
