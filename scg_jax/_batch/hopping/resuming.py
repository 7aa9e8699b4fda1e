"""Takes up a search from its result, which may have come from a file, or from other data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.plan import Plan
from scg_jax._batch.hopping.polish import Finds, Polished
from scg_jax._core import flattening
from scg_jax._core.static_tree import is_array, is_traced
from scg_jax._core.vectors import Vector
from scg_jax._task.intake import as_start
from scg_jax._task.result import Result
from scg_jax._task.state import SearchRecord, State, contents_of
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext


def saved_search(x0: Any) -> State | None:
    if not isinstance(x0, State | Result):
        return None
    state = x0.state if isinstance(x0, Result) else x0
    if contents_of(state).search is None or state.status.ndim != 1:
        raise TypeError(
            "x0 is a result or a state, but not that of one whole search. To begin at a point that "
            "a solve has found, pass its x."
        )
    return state


def first_start(saved: State) -> Any:
    structure = contents_of(saved).structure
    rows = structure.layout.assemble(structure.origin, structure.constants)
    return jax.tree.map(lambda leaf: leaf[0] if is_array(leaf) else leaf, rows)


def finds_in(saved: State, fixed: Any, task: Task, call: CallContext) -> Finds:
    variables = as_start(saved.x, fixed, batch_axes=1).variables  # type: ignore[union-attr]
    return call.run(_as_finds, variables, contents_of(saved).search, task.precision.dtype)


def _as_finds(variables: Vector, record: SearchRecord, dtype: Any) -> Finds:
    """Their values may be outdated, so they get ones that only keep them apart."""
    x = jax.vmap(partial(flattening.flatten, dtype=dtype))(jax.lax.stop_gradient(variables))
    rank = jnp.where(record.arrivals > 0, jnp.arange(len(x), dtype=dtype), jnp.inf)
    rows = archives.empty(x[0], len(x))._replace(fun=rank, x=x, arrivals=record.arrivals)
    return Finds(rows, archives.empty(x[0], 1), record.hops[:1])


def continued(
    plan: Plan, earlier: Finds | None, polish: Callable[[Finds], Polished]
) -> tuple[Plan, Finds | None]:
    """The plan and the earlier finds, once those are solved again under this call's options."""
    if earlier is None:
        return plan, None
    known: Archive = jax.lax.stop_gradient(polish(earlier).archive)
    return plan._replace(earlier=earlier.hops[0], known=known), earlier._replace(minima=known)


def joined(*finds: Finds | None) -> Finds:
    def join(*leaves: Any) -> Array:
        return (jnp if any(map(is_traced, leaves)) else np).concatenate(leaves)

    return jax.tree.map(join, *filter(None, finds))
