"""Lays the small arrays of a result end to end, so that a loop has few stores to make.

XLA hands eight stores or more to other threads, and waking those takes longer than a small solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core.reduce import SMALL

MOST_ROWS = 2**14  # as taking the results apart copies them, and working memory must stay bounded


class Stacking:
    """For `rows` pytrees like `example`, which may hold shapes alone."""

    def __init__(self, example: Any, rows: int) -> None:
        self._kinds, self._treedef = jax.tree.flatten(example)
        groups: dict[Any, list[int]] = {}
        for place, kind in enumerate(self._kinds):
            is_small = 0 < kind.size <= SMALL and isinstance(kind.dtype, np.dtype)
            joins = is_small and rows <= MOST_ROWS
            groups.setdefault(kind.dtype.name if joins else place, []).append(place)
        self._groups = list(groups.values())

    def joined(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            jnp.concatenate([leaves[at].ravel() for at in group]) if group[1:] else leaves[group[0]]
            for group in self._groups
        ]

    def separated(self, columns: list[Array]) -> Any:
        """The reverse, for arrays that have gained a leading axis."""
        leaves = {}
        for group, column in zip(self._groups, columns, strict=True):
            ends = np.cumsum([self._kinds[at].size for at in group])
            parts = jnp.split(column, ends[:-1], axis=1) if group[1:] else [column]
            for at, part in zip(group, parts, strict=True):
                leaves[at] = part.reshape(len(column), *self._kinds[at].shape)
        return jax.tree.unflatten(self._treedef, [leaves[at] for at in range(len(leaves))])
