"""Splits a pytree into its arrays and the rest, which JAX can carry as static data."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np


class _Marker(enum.Enum):
    HOLE = enum.auto()


HOLE = _Marker.HOLE  # stands where an array was


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """Stands for any one row of a batch's column, while the solve is being traced."""

    column: int
    aval: Any

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "dtype", "ndim", "size"):
            raise AttributeError(name)
        return getattr(self.aval, name)


def type_of(leaf: Any) -> Any:
    return leaf.aval if isinstance(leaf, Row) else jax.typeof(leaf)


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | Row)


def is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def identity(leaf: Any) -> Any:
    """A key that tells 1, 1.0 and True apart, and falls back on `id` for unhashable leaves."""
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


@dataclasses.dataclass(frozen=True, eq=False)
class StaticTree:
    """A pytree with holes where its arrays were."""

    treedef: Any
    leaves: tuple[Any, ...]

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        return self.treedef.unflatten(
            [next(remaining) if leaf is HOLE else leaf for leaf in self.leaves]
        )

    def at_holes(self, tree: Any) -> list[Any]:
        """What a pytree of the same structure has where this one has holes."""
        parts = self.treedef.flatten_up_to(tree)
        return [part for part, leaf in zip(parts, self.leaves, strict=True) if leaf is HOLE]

    def hole_paths(self) -> list[str]:
        marked = jax.tree.leaves_with_path(self.treedef.unflatten(self.leaves))
        return [jax.tree_util.keystr(path) for path, leaf in marked if leaf is HOLE]

    @functools.cached_property
    def _key(self) -> Hashable:
        return self.treedef, tuple(
            [None if leaf is HOLE else identity(leaf) for leaf in self.leaves]
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, StaticTree) and self._key == other._key)


def split(tree: Any, is_dynamic: Callable[[Any], bool] = is_array) -> tuple[list[Any], StaticTree]:
    leaves, treedef = jax.tree.flatten(tree)
    static = tuple(HOLE if is_dynamic(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, kept in zip(leaves, static, strict=True) if kept is HOLE]
    return arrays, StaticTree(treedef, static)


def describe(tree: Any) -> Any:
    """The pytree with the dtype and shape of each array in its place, as text."""

    def text(leaf: Any) -> str:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return f"{dtype}{list(leaf.shape)}"

    return jax.tree.map(text, tree)
