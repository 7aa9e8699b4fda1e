"""Data of other libraries, such as pandas, recognised without importing them."""

import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.static_tree import is_array
from scg_jax._inputs import narrowing

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_OTHER_OPERATORS = ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem")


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


class Table:
    """A table that becomes an array where it meets JAX, and until then keeps its own meaning.

    An array from the start would quietly change what `.mean()`, `.std()` and `[0]` are.
    """

    __array_priority__ = 1000  # or NumPy would take it apart before it is asked

    def __init__(self, table: Any, name: str) -> None:
        self._table, self._name = table, name

    def __jax_array__(self) -> jax.Array:
        array = to_array(self._table)
        if not is_array(array):
            raise TypeError(f"{self._name} is used as an array, but holds more than numbers.")
        narrowing.check(self._name, array)
        return jnp.asarray(narrowing.fresh_view(array))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._table, dtype)

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Any:
        return iter(self._table)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not hasattr(self._table, name):
            return getattr(self.__jax_array__(), name)
        if not callable(found := getattr(self._table, name)) or hasattr(found, "__getitem__"):
            return self._wrap(found)
        return lambda *a, **k: self._apply(lambda on, *a: getattr(on, name)(*a, **k), *a)

    def _apply(self, function: Callable[..., Any], *others: Any) -> Any:
        if not any(isinstance(other, jax.Array) for other in others):
            try:
                bare = (other._table if isinstance(other, Table) else other for other in others)  # noqa: SLF001
                return self._wrap(function(self._table, *bare))
            except Exception:  # such as table[:, 0], which only an array gives a meaning
                if any(isinstance(other, str) for other in others):
                    raise
        operands = (o.__jax_array__() if isinstance(o, Table) else o for o in (self, *others))
        return function(*operands)

    def _wrap(self, found: Any) -> Any:
        return Table(found, self._name) if is_table(found) else found


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    function = getattr(operator, f"__{name}__")
    chosen = (lambda right, left: function(left, right)) if reflected else function
    return lambda self, *others: self._apply(chosen, *others)


for _name in _ARITHMETIC + _OTHER_OPERATORS:
    setattr(Table, f"__{_name}__", _operator(_name))
for _name in _ARITHMETIC:
    setattr(Table, f"__r{_name}__", _operator(_name, reflected=True))

# So that jit, vmap and scan are handed the array.
jax.tree_util.register_pytree_node(
    Table, lambda table: ([table.__jax_array__()], None), lambda _, leaves: next(iter(leaves))
)
