"""A vector as one real array, for work with dense matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._vector import Vector

FUSED = 64  # rows, up to which a product written out is faster than a call of a library


def size(vector: Vector) -> int:
    return sum(leaf.size * _parts(leaf) for leaf in vector)


def flatten(vector: Vector, dtype: Any) -> Array:
    parts = [p for leaf in vector for p in ((leaf.real, leaf.imag) if _parts(leaf) > 1 else [leaf])]
    return jnp.concatenate([part.ravel().astype(dtype) for part in parts])


def unflatten(array: Array, like: Vector) -> Vector:
    leaves, used = [], 0
    for leaf in like:
        parts = array[used : used + _parts(leaf) * leaf.size].astype(jnp.finfo(leaf.dtype).dtype)
        used += len(parts)
        parts = parts.reshape(_parts(leaf), *leaf.shape)
        leaves.append(jax.lax.complex(*parts) if _parts(leaf) > 1 else parts[0])
    return leaves


def unflatten_sizes(array: Array, like: Vector) -> Vector:
    """One positive number for each entry, where a complex one has had two."""
    return [
        (leaf.real + leaf.imag) / 2 if _parts(leaf) > 1 else leaf
        for leaf in unflatten(array, [leaf.astype(_wide(leaf, array)) for leaf in like])
    ]


def each_row(matrix: Array, vector: Array) -> Array:
    """The product of the vector with each row."""
    if len(matrix) <= FUSED:
        return jnp.sum(matrix * vector[None], axis=1)
    return jnp.matmul(matrix, vector, precision="highest")  # or a GPU would round to 10 bits


def mix_rows(weights: Array, matrix: Array) -> Array:
    """The weighted sum of the rows."""
    if len(matrix) <= FUSED:
        return jnp.sum(matrix * weights[:, None], axis=0)
    return jnp.matmul(weights, matrix, precision="highest")


def _parts(leaf: Array) -> int:
    return 2 if jnp.issubdtype(leaf.dtype, jnp.complexfloating) else 1


def _wide(leaf: Array, array: Array) -> Any:
    return leaf.dtype if _parts(leaf) > 1 else array.dtype
