"""The Jacobian of the residuals of a sum of squares, and whether it is affordable."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._core.mapping import map_in_batches
from scg_jax._tracing.by_rows import RowJacobian, TooDearError
from scg_jax._tracing.summary import JaxprSummary

CHEAP_PASSES = 8  # through the residuals: so few that sharing them would gain nothing
FEW_PASSES = 128  # which are always affordable
MOST_ENTRIES = 2**25  # of the Jacobian
MOST_WORK = 16 * MOST_ENTRIES  # in shared passes, which cannot be taken a few at a time
LARGEST_FACTOR = 2048  # rows
FACTOR_SPEED = 64  # how many times as fast LAPACK works through entries as an objective does


class JacobianPlan(NamedTuple):
    rows: int
    forward_mode: bool
    may_share_passes: bool  # whether to try for all rows in one backward pass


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
    if not is_affordable or rows * n > MOST_ENTRIES:
        return None
    is_plain = not (only_forward or summary.has_while_loop or summary.calls_host)
    return JacobianPlan(rows, forward_mode, is_plain and passes > CHEAP_PASSES)


def linearize(
    residuals: Callable[[Array], list[Array]],
    x: Array,
    plan: JacobianPlan,
    summary: JaxprSummary,
    at_once: int,
) -> Linearization:
    """`residuals` returns real arrays of x's dtype. There is room for `at_once` passes."""
    if plan.may_share_passes:
        with contextlib.suppress(TooDearError):
            passes = len(x) if plan.forward_mode else plan.rows
            return _by_rows(residuals, x, min(passes * summary.work, MOST_WORK))

    def flat(x: Array) -> Array:
        return flattening.flatten(residuals(x), x.dtype)

    def axis(index: Array, like: Array) -> Array:
        ones = (jnp.arange(len(like), dtype=jnp.int32) == index).astype(like.dtype)
        return shards.vary(ones, shards.axes_of(like))

    if plan.forward_mode:
        indices = jnp.arange(len(x), dtype=jnp.int32)
        columns = map_in_batches(
            lambda at: jax.jvp(flat, (x,), (axis(at, x),))[1], indices, at_once
        )
        return Linearization(flat(x), columns)
    values, pull = jax.vjp(flat, x)
    indices = jnp.arange(len(values), dtype=jnp.int32)
    rows = map_in_batches(lambda at: pull(axis(at, values))[0], indices, at_once)
    return Linearization(values, rows.T)


def _by_rows(residuals: Callable[[Array], list[Array]], x: Array, budget: int) -> Linearization:
    values, pull = jax.vjp(residuals, x)
    jacobian = RowJacobian(lambda seeds: pull(seeds)[0], values, budget)
    rows = jnp.concatenate([jacobian.rows(place) for place in range(len(values))])
    return Linearization(flattening.flatten(values, x.dtype), rows.T)
