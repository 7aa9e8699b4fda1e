"""Columns as NumPy arrays, which can be sliced and filled in without compiling anything.

NumPy cannot hold PRNG keys, so they travel as their raw data. A `kind` is anything with the
dtype and shape of the original column.
"""

from typing import Any

import jax
import numpy as np

Rows = list[np.ndarray]


def _is_key(kind: Any) -> bool:
    return not isinstance(kind.dtype, np.dtype)


def to_host(column: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(column) if _is_key(column) else column)


def from_host(columns: list[np.ndarray], kinds: list[Any], device: Any = None) -> list[jax.Array]:
    return [
        jax.random.wrap_key_data(array, dtype=kind.dtype) if _is_key(kind) else array
        for array, kind in zip(jax.device_put(columns, device), kinds, strict=True)
    ]


def as_inputs(columns: list[np.ndarray], kinds: list[Any], device: Any) -> list[Any]:
    """For a program compiled for `device`. It moves NumPy arrays far faster than `device_put`."""
    return from_host(columns, kinds, device) if any(map(_is_key, kinds)) else columns


def empty(kind: Any, count: int) -> np.ndarray:
    if _is_key(kind):
        kind = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(kind.shape, kind.dtype))
    return np.empty((count, *kind.shape[1:]), kind.dtype)


def pad(rows: np.ndarray, count: int) -> np.ndarray:
    padded = np.zeros((count, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded
