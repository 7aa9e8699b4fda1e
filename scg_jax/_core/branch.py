"""Work that is done only if it is wanted, and that a batch skips if no lane wants it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import shards
from scg_jax._core.vectors import Tree, select


def update_if(wanted: Array, update: Callable[[Tree], Tree], values: Tree) -> Tree:
    """`update(values)` if any lane wants it, so it must leave the other lanes as they are.

    A `cond` alone would copy the values to skip the update, and from a loop of one turn alone XLA
    would lift out, and always do, whatever does not depend on them.
    """

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return ~carry[0], shards.cond(carry[0], update, lambda same: same, carry[1])

    return shards.while_loop(lambda carry: carry[0], turn, (in_any_lane(wanted), values))[1]


def once_if(wanted: Array, update: Callable[[Tree], Tree], values: Tree) -> Tree:
    """For rare work: a loop of one turn compiles no kernel to choose each leaf, as `select` does.

    Whatever in `update` does not depend on the values is always done.
    """

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.zeros_like(wanted), update(carry[1])

    return shards.while_loop(lambda carry: carry[0], turn, (wanted, values))[1]


def cond_on_cpu(
    condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
) -> Tree:
    """A branch on a CPU. An accelerator works out both, as a branch would wait for the host."""
    if_true, if_false = jax.jit(if_true), jax.jit(if_false)  # so that each is traced once

    def both() -> Tree:
        return shards.vary(select(condition, if_true(), if_false()))

    if jax.typeof(condition).sharding.mesh.explicit_axes:  # where vmap cannot batch a cond
        return both()
    return jax.lax.platform_dependent(
        cpu=lambda: shards.cond(condition, if_true, if_false), default=both
    )


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    return flag


@in_any_lane.def_vmap
def _over_lanes(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags)), False
