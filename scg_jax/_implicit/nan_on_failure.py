"""Makes the derivative of a failed solve NaN, but only if something depends on it.

Multiplying by NaN would also turn a zero tangent or cotangent into NaN, and under `vmap` that
would spread to any argument that the lanes share. So a finite flag passes from the inputs to
the outputs, or back, and becomes NaN only at the far end. The flag is the tangent of `dummy`, an
extra output of the solve whose value is 1; multiplying by it carries the same to higher orders.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from scg_jax._core import shards
from scg_jax._core.static_tree import split


def failure_flag(failed: Array, dummy: Array, tangents: list[Array]) -> Array:
    """The dummy's tangent: positive if the solve failed and any of these tangents is not zero."""
    marks = [_mark(failed, tangent, forward=1.0, backward=jnp.nan) for tangent in tangents]
    return dummy * sum(
        shards.agree(jax.lax.psum, jnp.sum(mark.real).astype(dummy.dtype)) for mark in marks
    )


def spoil(failed: Array, failure_flag: Array, tree: Any) -> Any:
    """The outputs' tangents, which are NaN if the flag is set."""
    tangents, static_tree = split(tree, is_inexact)
    marks = [
        _mark(failed, tied, jnp.nan, 1.0)
        for tied in tie(failure_flag, map(jnp.zeros_like, tangents))
    ]
    pairs = zip(marks, tangents, strict=True)
    return static_tree.fill([jnp.where(failed, mark, tangent) for mark, tangent in pairs])


def is_inexact(leaf: Any) -> bool:
    kind: Any = leaf.aval if isinstance(leaf, SymbolicZero) else jax.typeof(leaf)
    return bool(jax.dtypes.issubdtype(kind.dtype, jnp.inexact))


def tie(failure_flag: Array, arrays: Iterable[Array]) -> list[Array]:
    """The arrays plus the flag, which changes nothing unless the solve has failed."""
    return [array + failure_flag.astype(array.dtype) for array in arrays]


def hold_if(failed: Array, value: Array) -> Array:
    """The value, through which no derivative of a failed solve can pass."""
    return jnp.where(failed, jax.lax.stop_gradient(value), value)


def _mark(failed: Array, array: Array, forward: float, backward: float) -> Array:
    def marker(mark: float) -> Callable[[Any, Array], Array]:
        return lambda _, array: jnp.where(failed & (array != 0), mark, jnp.zeros_like(array))

    failed = shards.vary(failed, shards.axes_of(array))
    array = jnp.where(failed, array, 0)  # which also puts it on the mesh of a sharded batch
    # This is JAX's one public way to give a map its own transpose that also works under vmap.
    return jax.lax.custom_linear_solve(lambda same: same, array, marker(forward), marker(backward))
