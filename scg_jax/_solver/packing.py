"""Keeps the solver's many scalars from slowing down the work on vectors.

XLA runs each scalar update and each copy of a loop variable as a task of its own. On a CPU it
hands tasks to other threads once a few are ready, unless all in the same block are tiny, and
waking a thread costs more than a whole iteration of a small problem. So scalars travel packed
in two arrays, and the arithmetic on them is set apart in blocks.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of tiny arrays, as one array of floats and one of integers."""

    floats: Any  # either is None if it would be empty
    integers: Any
    treedef: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})

    def open(self) -> Tree:
        used, leaves = {True: 0, False: 0}, []
        for kind in self.kinds:
            is_float = _is_float(kind)
            start = used[is_float]
            used[is_float] += kind.size
            part = jax.lax.slice_in_dim(
                self.floats if is_float else self.integers, start, used[is_float]
            )
            leaves.append(
                jax.lax.convert_element_type(jax.lax.reshape(part, kind.shape), kind.dtype)
            )
        return self.treedef.unflatten(leaves)


def pack(tree: Tree, dtype: Any) -> Packed[Tree]:
    """`dtype` must hold every float of the tree exactly."""
    leaves, treedef = jax.tree.flatten(tree)

    def join(is_float: bool, dtype: Any) -> Array | None:
        parts = [leaf for leaf in leaves if _is_float(leaf) == is_float]
        if not parts:
            return None
        return jax.lax.concatenate(
            [jax.lax.reshape(jax.lax.convert_element_type(p, dtype), (p.size,)) for p in parts], 0
        )

    kinds = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return Packed(join(True, dtype), join(False, jnp.int32), treedef, kinds)


def in_block(wanted: Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()` as a single task. It gives zeros where it is not `wanted`."""
    traced_once = jax.jit(compute)
    shapes = traced_once.eval_shape()
    zeros = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.cond(wanted, traced_once, lambda: zeros)


def once(values: Tree) -> Tree:
    """Keeps XLA from working these out again inside each of the kernels that use them."""
    return jax.lax.optimization_barrier(values)


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
