"""Keeps results apart from the caller's NumPy arrays, which may change once a call has returned.

JAX reads such an array in place, or copies it in the background. So a call waits for its programs,
and copies only what will be read after it: a leaf of the result, or the data of a backward pass.
"""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def snapshot(tree: Any) -> Any:
    """The pytree with a copy on the device in place of each NumPy array."""

    def copy(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        # JAX ignores `may_alias` for a NumPy array.
        return jax.block_until_ready(jax.device_put(jax.device_put(leaf), may_alias=False))

    return jax.tree.map(copy, tree)


def settled(arrays: list[Any]) -> list[Any]:
    """The arrays, once they are computed, even beneath the tracers of an eager `vmap` or `grad`.

    If any is being differentiated they are a `snapshot`, as a `vjp` keeps them for later.
    """
    return _settle.bind(*arrays, copies=False)


def _on_values(*arrays: Any, copies: bool) -> list[Any]:
    return jax.block_until_ready(snapshot(list(arrays)) if copies else list(arrays))


_settle = Primitive("settle")
_settle.multiple_results = True
_settle.def_impl(_on_values)
_settle.def_abstract_eval(lambda *kinds, copies: kinds)
mlir.register_lowering(_settle, lambda _, *values, copies: values)
ad.primitive_jvps[_settle] = lambda primals, tangents, copies: (
    _settle.bind(*primals, copies=True),
    list(tangents),
)
batching.primitive_batchers[_settle] = lambda arrays, axes, copies: (
    _settle.bind(*arrays, copies=copies),
    axes,
)
