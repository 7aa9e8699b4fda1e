"""The per-iteration record."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core.memory import require_memory

NOT_REACHED = -1  # fills unused rows of counts, where NaN cannot


class History(NamedTuple):
    """Arrays of maxiter + 1 rows. Row k describes iterate k, and rows past `nit` are NaN or -1.

    Attributes:
        fun: The objective.
        grad_norm: max|g|.
        alpha: The size of the step that led to this iterate; NaN in row 0.
        mu: That step's 2 (f - f+) + (g + g+)'s; NaN in row 0.
        beta: With theta, gives the direction that leaves this iterate: -theta g + beta d.
        theta: See beta.
        nfev: Evaluations so far.
        njev: Those among them with a gradient.
        x: The iterates if `history="x"`, else None.
    """

    fun: Array
    grad_norm: Array
    alpha: Array
    mu: Array
    beta: Array
    theta: Array
    nfev: Array
    njev: Array
    x: Any


def bytes_in(rows: int, dtype: Any, x: list[Any] | None) -> int:
    """For a value of this dtype, and the variables `x` if they are recorded."""
    scalars = 6 * jnp.dtype(dtype).itemsize + 2 * 4
    return rows * (scalars + sum(leaf.size * leaf.dtype.itemsize for leaf in x or ()))


def require_room(size: int, maxiter: int | None, solves: int) -> None:
    require_memory(
        solves * size,
        f"A history for maxiter={maxiter}" + f" in each of {solves:,} solves" * (solves > 1),
        "Lower maxiter, or keep what you need with a callback.",
    )


def allocate(row: History, maxiter: int, earlier: History | None) -> History:
    """Room for rows shaped like `row`, which starts with what an earlier run recorded."""
    rows = max(maxiter + 1, 0 if earlier is None else len(earlier.fun))
    require_room(bytes_in(rows, row.fun.dtype, row.x), maxiter, 1)

    def blank(entry: Array) -> Array:
        filler = jnp.nan if jnp.issubdtype(entry.dtype, jnp.inexact) else NOT_REACHED
        return jnp.full_like(entry, filler, shape=(rows, *entry.shape))

    def carry_over(column: Any, old: Any) -> Any:
        if column is None or old is None:
            return column
        return jax.tree.map(lambda new, old: new.at[: len(old)].set(old), column, old)

    history = jax.tree.map(blank, row)
    return history if earlier is None else History(*map(carry_over, history, earlier))


def record(history: History, index: Array, row: History, wanted: Array) -> History:
    def write(column: Array, entry: Array) -> Array:
        kept = jax.lax.dynamic_index_in_dim(column, index, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(column, jnp.where(wanted, entry, kept), index, 0)

    return jax.tree.map(write, history, row)
