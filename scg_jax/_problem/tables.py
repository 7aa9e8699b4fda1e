"""Data of other libraries, such as pandas, recognised without importing them."""

import sys
from typing import Any

import jax
import numpy as np

from scg_jax._problem.skeleton import is_array


def is_table(leaf: Any) -> bool:
    """Whether NumPy can take it as an array, though JAX cannot: a Series, say, or a DataFrame."""
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return hasattr(type(leaf), "__array__") and not (is_numpy or is_array(leaf))


def is_sparse(leaf: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(leaf)


def to_array(leaf: Any) -> Any:
    """A table of numbers as a NumPy array, and anything else as it is."""
    if not is_table(leaf):
        return leaf
    array = np.asarray(leaf)
    if array.dtype != object:
        return array if is_array(array) else leaf
    if any(isinstance(entry, str) for entry in array.flat):
        return leaf
    try:  # columns of mixed or nullable dtypes
        return array.astype(float)
    except (TypeError, ValueError):
        return leaf


def to_columns(leaf: Any) -> Any:
    """A DataFrame as a dict of arrays, which are attributes too."""
    if is_table(leaf) and hasattr(leaf, "columns"):
        return _Columns((name, to_array(leaf[name])) for name in leaf.columns)
    return to_array(leaf)


class _Columns(dict[Any, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The table has no column {name!r}.")
        return self[name]


jax.tree_util.register_pytree_with_keys(
    _Columns,
    lambda table: ([(jax.tree_util.DictKey(k), v) for k, v in table.items()], tuple(table)),
    lambda names, columns: _Columns(zip(names, columns, strict=True)),
)
