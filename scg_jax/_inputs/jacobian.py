"""The Jacobian of the residuals of a sum of squares, and whether it is affordable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import shards
from scg_jax._core.mapping import map_in_batches
from scg_jax._tracing.summary import JaxprSummary

FEW_PASSES = 128  # through the residuals, which are always affordable
MOST_ENTRIES = 2**25  # of the Jacobian
LARGEST_FACTOR = 2048  # rows
FACTOR_SPEED = 64  # how many times as fast LAPACK works through entries as an objective does


class JacobianPlan(NamedTuple):
    rows: int
    forward_mode: bool


class Linearization(NamedTuple):
    residuals: Array
    columns: Array  # of the Jacobian: a row of this for each variable


def plan_jacobian(
    summary: JaxprSummary, rows: int, n: int, only_forward: bool
) -> JacobianPlan | None:
    """In the mode that takes fewer passes. None if the solve had better stay matrix-free."""
    if summary.reverse_only and summary.has_while_loop:  # as an ODE's adjoint: slow to compile
        return None
    forward_mode = only_forward or (n <= rows and not summary.reverse_only)
    passes, smaller = n if forward_mode else rows, min(rows, n)
    # An objective that treats each variable alone is far cheaper than any factor.
    is_dear = smaller <= LARGEST_FACTOR and FACTOR_SPEED * summary.work >= rows * n
    is_affordable = passes <= FEW_PASSES or (is_dear and passes <= 2 * smaller)
    return JacobianPlan(rows, forward_mode) if is_affordable and rows * n <= MOST_ENTRIES else None


def linearize(
    residuals: Callable[[Array], Array], x: Array, plan: JacobianPlan, at_once: int
) -> Linearization:
    """`at_once` is how many passes there is room for."""

    def axis(index: Array, like: Array) -> Array:
        ones = (jnp.arange(len(like), dtype=jnp.int32) == index).astype(like.dtype)
        return shards.vary(ones, shards.axes_of(like))

    if plan.forward_mode:
        columns = map_in_batches(
            lambda index: jax.jvp(residuals, (x,), (axis(index, x),))[1],
            jnp.arange(len(x), dtype=jnp.int32),
            at_once,
        )
        return Linearization(residuals(x), columns)
    values, pull = jax.vjp(residuals, x)
    indices = jnp.arange(len(values), dtype=jnp.int32)
    rows = map_in_batches(lambda index: pull(axis(index, values))[0], indices, at_once)
    return Linearization(values, rows.T)
