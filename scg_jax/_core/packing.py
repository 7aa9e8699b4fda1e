"""Keeps the solver's many scalars from slowing down the work on vectors.

XLA compiles a kernel for each scalar that a loop carries, and runs each as a task of its own. On a
CPU it hands tasks to other threads once a few are ready, unless all in the same branch are tiny,
and waking a thread costs more than a whole iteration of a small problem. So scalars travel packed
in one array, and the arithmetic from one such array to the next is set apart.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from scg_jax._core.branch import cond_on_cpu
from scg_jax._core.vectors import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of scalars, as the bits of each in one array of integers."""

    bits: Array
    treedef: Any = dataclasses.field(metadata={"static": True})
    dtypes: tuple[np.dtype, ...] = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        """That of the widest float that it can hold."""
        return np.dtype(f"float{8 * self.bits.dtype.itemsize}")

    def open(self) -> Tree:
        return self.treedef.unflatten(_unpack(self.bits, self.dtypes))


def pack(tree: Tree, dtype: Any, anchor: Array | None = None) -> Packed[Tree]:
    """`dtype` must hold every float exactly. `anchor` is any scalar that is no constant."""
    leaves, treedef = jax.tree.flatten(tree)
    anchor = leaves[0] if anchor is None else anchor
    bits = _gather(leaves, _to_bits(anchor, _integer_like(dtype)), None)
    return Packed(bits, treedef, tuple(leaf.dtype for leaf in leaves))


def derive(
    compute: Callable[..., Tree],
    first: Packed[Any],
    *others: Any,
    replaces: Packed[Tree] | None = None,
    when: Array | None = None,
) -> Packed[Tree]:
    """`compute(first, *others)`, packed like `first`. Each `Packed` input is opened for it.

    Args:
        replaces: The input that the output takes the place of. What is unchanged costs nothing.
        when: On a CPU it makes the work a branch, and so one task. Where it is False, the output
            is `replaces`, or else zeros.
    """

    def packed() -> Packed[Tree]:
        inputs = (first, *others)
        opened = [item.open() if isinstance(item, Packed) else item for item in inputs]
        leaves, treedef = jax.tree.flatten(compute(*opened))
        pairs = zip(inputs, opened, strict=True)
        old = next((jax.tree.leaves(tree) for item, tree in pairs if item is replaces), None)
        changed = [None if old and old[at] is leaf else leaf for at, leaf in enumerate(leaves)]
        anchor = next(leaf for leaf in changed if isinstance(leaf, Array))
        bits = _gather(changed, _to_bits(anchor, first.bits.dtype), replaces and replaces.bits)
        return Packed(bits, treedef, tuple(leaf.dtype for leaf in leaves))

    if when is None:
        return jax.tree.map(_settled, packed())
    traced_once = jax.jit(packed)
    zeros = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), traced_once.eval_shape())
    return cond_on_cpu(when, traced_once, lambda: replaces or zeros)


@jax.jit
def _settled(bits: Array) -> Array:
    """Integers as the end of a kernel, so that XLA does not work them out again for each use.

    Older versions drop a `barrier` before they fuse, but none repeats a division.
    """
    return lax.div(bits, _opaque_one(bits))


def barrier(values: Tree) -> Tree:
    """Keeps XLA from moving work across this point."""
    return lax.optimization_barrier(values)


@jax.jit
def _gather(leaves: list[Array | None], anchor: Array, old: Array | None) -> Array:
    """The bits of the leaves, or the `old` ones in place of None.

    XLA gives each operand of a long concatenation a kernel of its own, but fuses selections. They
    seem to depend on `anchor`, or it would lift each mask out of a loop as a kernel.
    """
    integer, shape = anchor.dtype, (len(leaves),)
    places = lax.mul(lax.iota(integer, len(leaves)), lax.broadcast(_opaque_one(anchor), shape))
    rows: list[Any] = [
        old if leaf is None else lax.broadcast(_to_bits(leaf, integer), shape) for leaf in leaves
    ]
    for level in range((len(leaves) - 1).bit_length()):  # a binary tree, so that the masks are few
        is_odd = lax.ne(lax.bitwise_and(places, integer.type(1 << level)), integer.type(0))
        pairs, unpaired = zip(rows[::2], rows[1::2], strict=False), rows[len(rows) & ~1 :]
        rows = [a if a is b else lax.select(is_odd, b, a) for a, b in pairs] + unpaired
    return rows[0]


@partial(jax.jit, static_argnums=1)
def _unpack(bits: Array, dtypes: tuple[np.dtype, ...]) -> list[Array]:
    def entry(at: int, dtype: np.dtype) -> Array:
        part = lax.reshape(lax.slice_in_dim(bits, at, at + 1), ())
        if jnp.issubdtype(dtype, jnp.floating):
            part = lax.bitcast_convert_type(part, f"float{8 * bits.dtype.itemsize}")
        return lax.convert_element_type(part, dtype)

    return [entry(at, dtype) for at, dtype in enumerate(dtypes)]


def _opaque_one(integers: Array) -> Array:
    """LLVM sees that it is 1, and XLA does not."""
    one = integers.dtype.type(1)
    return lax.bitwise_and(lax.bitwise_or(integers, one), one)


def _integer_like(dtype: Any) -> np.dtype:
    return np.dtype(f"int{8 * np.dtype(dtype).itemsize}")


def _to_bits(leaf: Array, integer: np.dtype) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        wide = lax.convert_element_type(leaf, f"float{8 * integer.itemsize}")
        return lax.bitcast_convert_type(wide, integer)
    return lax.convert_element_type(leaf, integer)
