"""Keeps the solver's many scalars from slowing down the work on vectors.

XLA runs each scalar update and each copy of a loop variable as a task of its own. On a CPU it
hands tasks to other threads once a few are ready, unless all in the same block are tiny, and
waking a thread costs more than a whole iteration of a small problem. So scalars travel packed
in one array, and the arithmetic on them is set apart in blocks.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scg_jax._core.branch import cond_on_cpu

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of tiny arrays, as the bits of each entry in one array of integers."""

    bits: Array
    treedef: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})

    def open(self) -> Tree:
        start, leaves = 0, []
        for kind in self.kinds:
            part = lax.reshape(lax.slice_in_dim(self.bits, start, start + kind.size), kind.shape)
            if _is_float(kind):
                part = lax.bitcast_convert_type(part, f"float{8 * part.dtype.itemsize}")
            leaves.append(lax.convert_element_type(part, kind.dtype))
            start += kind.size
        return self.treedef.unflatten(leaves)


def pack(tree: Tree, dtype: Any) -> Packed[Tree]:
    """`dtype` must hold every float of the tree exactly."""
    leaves, treedef = jax.tree.flatten(tree)
    integer = np.dtype(f"int{8 * np.dtype(dtype).itemsize}")
    entries = []
    for leaf in leaves:
        if _is_float(leaf):
            leaf = lax.bitcast_convert_type(lax.convert_element_type(leaf, dtype), integer)
        leaf = lax.convert_element_type(leaf, integer)
        entries += list(leaf.ravel()) if leaf.ndim else [leaf]
    # XLA gives each operand of a long concatenation a kernel of its own, but fuses selections.
    # The factor is 1, which XLA cannot see, or it would lift each mask out of the loop as a kernel.
    index = lax.iota(integer, len(entries)) * ((entries[0] | 1) & 1)
    bits = lax.broadcast(entries[0], index.shape)
    for place, entry in enumerate(entries[1:], 1):
        bits = lax.select(
            lax.eq(index, integer.type(place)), lax.broadcast(entry, index.shape), bits
        )
    kinds = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return Packed(bits, treedef, kinds)


def as_one_task(wanted: Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()` as a single task. It gives zeros where it is not `wanted`."""
    traced_once = jax.jit(compute)
    shapes = traced_once.eval_shape()
    zeros = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    return cond_on_cpu(wanted, traced_once, lambda: zeros)


def barrier(values: Tree) -> Tree:
    """Keeps XLA from working these out again inside each of the kernels that use them."""
    return jax.lax.optimization_barrier(values)


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
