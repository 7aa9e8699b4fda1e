"""A vector as one real array, for work with dense matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core.reduce import total
from scg_jax._core.vectors import Vector

FUSED = 16  # rows, up to which a product written out is faster than a call of a library


def size(vector: list[Any]) -> int:
    return sum(leaf.size * _parts(leaf) for leaf in vector)


def flatten(vector: Vector, dtype: Any) -> Array:
    return jnp.concatenate([part.ravel() for part in real_parts(vector, dtype)])


def real_parts(vector: Vector, dtype: Any) -> list[Array]:
    parts = [p for leaf in vector for p in ((leaf.real, leaf.imag) if _parts(leaf) > 1 else [leaf])]
    return [part.astype(dtype) for part in parts]


def unflatten(array: Array, like: list[Any]) -> Vector:
    leaves, used = [], 0
    for leaf in like:
        parts = array[used : used + _parts(leaf) * leaf.size].astype(jnp.finfo(leaf.dtype).dtype)
        used += len(parts)
        parts = parts.reshape(_parts(leaf), *leaf.shape)
        leaves.append(jax.lax.complex(*parts) if _parts(leaf) > 1 else parts[0])
    return leaves


def flatten_sizes(sizes: list[Array], like: Vector, dtype: Any) -> Array:
    """From one number for each entry, which a complex one needs twice."""
    pairs = zip(sizes, like, strict=True)
    return flatten([entries for entries, leaf in pairs for _ in range(_parts(leaf))], dtype)


def unflatten_sizes(array: Array, like: Vector) -> list[Array]:
    """The reverse, which takes the mean of those two."""
    shapes = [jax.ShapeDtypeStruct((_parts(leaf), *leaf.shape), array.dtype) for leaf in like]
    return [total(parts, axis=0) / len(parts) for parts in unflatten(array, shapes)]


def with_row(matrix: Array, index: Array, row: Array) -> Array:
    if len(matrix) <= FUSED:
        chosen = jnp.arange(len(matrix), dtype=index.dtype) == index
        return jnp.where(chosen[:, None], row[None], matrix)
    return jax.lax.dynamic_update_index_in_dim(matrix, row, index, 0)


def each_row(matrix: Array, vector: Array) -> Array:
    """The product of the vector with each row."""
    if len(matrix) <= FUSED:
        return total(matrix * vector[None], axis=1)
    return jnp.matmul(matrix, vector, precision="highest")  # or a GPU would round to 10 bits


def mix_rows(weights: Array, matrix: Array) -> Array:
    """The weighted sum of the rows."""
    if len(matrix) <= FUSED:
        return total(matrix * weights[:, None], axis=0)
    return jnp.matmul(weights, matrix, precision="highest")


def _parts(leaf: Array) -> int:
    return 2 if jnp.issubdtype(leaf.dtype, jnp.complexfloating) else 1
