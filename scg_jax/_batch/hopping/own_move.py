"""The user's `move(key, x, step)`, as a function of flat arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._inputs.arguments import check_signature, trace
from scg_jax._inputs.layout import VariableLayout
from scg_jax._task.task import Task
from scg_jax._tracing.traced import RawTrace


def trace_move(move: Callable[..., Any], task: Task, layout: VariableLayout) -> RawTrace:
    """The trace takes 32 random bits, x, a step for each variable, and which of those are free."""
    check_signature(move, "move is called as move(key, x, step)", None, (None, None))
    like: list[Any] = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in task.variables]

    def moved(
        constants: list[Array], _: Any, draw: Array, flat: Array, steps: Array, is_free: Array
    ) -> Array:
        logs, counts = (
            layout.separate(flattening.unflatten_sizes(jnp.where(is_free, entries, 0), like))
            for entries in (jnp.log(steps), jnp.ones_like(steps))
        )
        means = {
            place: jnp.exp(log.sum() / jnp.maximum(count.sum(), 1)).astype(
                jnp.finfo(kind.dtype).dtype
            )
            for place, log, count, kind in zip(
                layout.variable_places, logs, counts, layout.kinds_in(like), strict=True
            )
        }
        step = layout.static_tree.fill(
            [means.get(at, 0.0) for at in range(len(layout.array_roles))]
        )
        x = flattening.unflatten(flat, like)
        output = move(jax.random.key(draw), layout.assemble(x, constants), step)
        return flattening.flatten(layout.as_gradient("move", output, x, constants), flat.dtype)

    flat = np.zeros(flattening.size(like), task.precision.dtype)
    inputs = shards.vary((np.uint32(0), flat, flat, flat > 0), task.axes)
    return trace("move", moved, task.structure.constants, (), *inputs)
