"""Maps a function over rows, as many at once as memory allows."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import shards

WORKING_BYTES = 2**26  # for the evaluations that are made at once


class Skip(NamedTuple):
    """Spares the work on a block whose every row is known to give the same output."""

    is_known: Callable[[Any], Array]  # for each of the rows that it is given
    output: Any  # of one such row


def map_in_batches(
    function: Callable[[Any], Any], inputs: Any, size: int, skip: Skip | None = None
) -> Any:
    """With a `size` of 1 or less, or if `vmap` has no rule for it, it takes one row at a time."""
    if size > 1:
        with contextlib.suppress(Exception):  # any other error is raised again below
            return _map_blocks(function, inputs, size, skip)
    return jax.lax.map(_skipping(function, skip, ()), inputs)


def _map_blocks(function: Callable[[Any], Any], inputs: Any, size: int, skip: Skip | None) -> Any:
    count = len(jax.tree.leaves(inputs)[0])
    blocks = -(-count // size)
    size = -(-count // blocks)
    on_block = _skipping(jax.vmap(function), skip, (size,))
    if blocks == 1:
        return on_block(inputs)
    # The last block is padded, as a shorter one would be compiled again.
    rows = np.minimum(np.arange(blocks * size), count - 1).reshape(blocks, size)
    outputs = jax.lax.map(lambda at: on_block(jax.tree.map(lambda leaf: leaf[at], inputs)), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], outputs)


def _skipping(function: Callable[[Any], Any], skip: Skip | None, shape: tuple[int, ...]) -> Any:
    if skip is None:
        return function

    def known(_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), skip.output)

    return lambda rows: shards.cond(jnp.all(skip.is_known(rows)), known, function, rows)
