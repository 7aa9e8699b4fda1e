"""Keys for arrays, functions and other objects that an operation may hold."""

import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PLAIN_DATA = (str, int, float, tuple, list, dict, set, frozenset)


class _Identical:
    def __init__(self, item: Any) -> None:
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self._item is other._item


def comparable(item: Any) -> Hashable:
    """The item itself if it can be hashed, and otherwise something that only it gives."""
    try:
        hash(item)
    except TypeError:
        return _Identical(item)
    return item


def contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()  # unknown, and so equal to nothing
    if isinstance(array, jax.Ref):  # a program reads it as it runs
        return _Identical(array)
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    raw = array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(raw).digest() if array.ndim else raw


def definition(item: Any, within: tuple[Any, ...] = ()) -> Hashable:
    """Equal for functions that are made anew from the same code and the same values."""
    if any(item is outer for outer in within):  # as when a function calls itself
        return None
    parts: Any
    if isinstance(item, types.FunctionType):
        named = map(item.__globals__.get, item.__code__.co_names)
        data = [value for value in named if isinstance(value, _PLAIN_DATA)]
        parts = item.__code__, item.__defaults__, item.__kwdefaults__, closed_over(item), data
    elif isinstance(item, functools.partial):
        parts = item.func, item.args, item.keywords
    elif isinstance(item, dict):
        parts = item.items()
    elif isinstance(item, tuple | list):
        parts = item
    else:
        return frozenset(item) if isinstance(item, set) else comparable(item)
    return tuple([definition(part, (*within, item)) for part in parts])


def closed_over(function: types.FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
