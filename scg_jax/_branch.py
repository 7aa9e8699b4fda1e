"""Work that is done only if it is wanted, and that a batch skips if no lane wants it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._vector import Tree


def update_if(wanted: Array, update: Callable[[Tree], Tree], values: Tree) -> Tree:
    """`update(values)` if any lane wants it, so it must leave the other lanes as they are.

    This is a loop of at most one turn, because a `cond` would copy the values to skip it.
    """
    first = (in_any_lane(wanted), values)
    return jax.lax.while_loop(lambda now: now[0], lambda now: (~now[0], update(now[1])), first)[1]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    return flag


@in_any_lane.def_vmap
def _over_lanes(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags)), False
