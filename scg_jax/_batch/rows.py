"""Picks rows of a batch, however it is sharded."""

from typing import Any

import jax


def take_rows(leaf: Any, index: Any) -> Any:
    """`leaf[index]`, which on an Explicit mesh needs the rows on every device first."""
    sharding = jax.typeof(leaf).sharding
    if any(sharding.spec):
        leaf = jax.sharding.reshard(leaf, sharding.update(spec=jax.P()))
    return leaf[index]
