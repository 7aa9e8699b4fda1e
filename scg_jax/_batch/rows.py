"""Picks rows of a batch, however it is sharded."""

from typing import Any

import jax
import numpy as np

from scg_jax._core.placement import is_cpu, without_compiling


def take_rows(leaf: Any, index: Any) -> Any:
    """`leaf[index]`, which on an Explicit mesh needs the rows on every device first."""
    if isinstance(index, int) and _numpy_can_view(leaf):  # JAX compiles for each length of batch
        return without_compiling(lambda rows: np.array(rows[index]), leaf)
    sharding = jax.typeof(leaf).sharding
    if any(sharding.spec):
        leaf = jax.sharding.reshard(leaf, sharding.update(spec=jax.P()))
    return leaf[index]


def _numpy_can_view(leaf: Any) -> bool:
    """Without a copy, and without losing any of its type."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    is_plain = isinstance(leaf.dtype, np.dtype) and not jax.typeof(leaf).weak_type
    on_one = leaf.sharding.num_devices == 1 and not isinstance(leaf.sharding, jax.NamedSharding)
    return is_plain and on_one and is_cpu(*leaf.devices())
