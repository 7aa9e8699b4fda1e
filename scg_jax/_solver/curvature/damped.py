"""Factors of J'J + wI or JJ' + wI, found from J itself so as not to square its condition number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import total


class DampedStep(NamedTuple):
    step: Array  # h = (J'J + wI)^-1 J'r
    slack: Array  # -w d(h'h / 2) / dw
    factor: Array  # of the inverse of the smaller matrix


def solve(columns: Array, residuals: Array, gradient: Array, weight: Array) -> DampedStep:
    """`columns` is J', and `gradient` is J'r."""
    if len(columns) <= len(residuals):
        factor = _inverse_factor(columns, weight)
        step = mix_rows(each_row(factor, gradient), factor)
        return DampedStep(step, weight * total(each_row(factor, step) ** 2), factor)
    factor = _inverse_factor(columns.T, weight)
    mix = mix_rows(each_row(factor, residuals), factor)
    step = each_row(columns, mix)
    pulled = each_row(factor, mix_rows(step, columns)) * each_row(factor, mix)
    return DampedStep(step, weight * total(pulled), factor)


def _inverse_factor(rows: Array, weight: Array) -> Array:
    """F, where F'F is the inverse of `rows rows' + weight I`."""
    if len(rows) <= flattening.FUSED:
        return _by_gram_schmidt(rows, weight)
    identity = shards.vary(jnp.eye(len(rows), dtype=rows.dtype))
    upper = jnp.linalg.qr(jnp.concatenate([rows.T, jnp.sqrt(weight) * identity]), mode="r")
    return jax.lax.linalg.triangular_solve(upper, identity, left_side=True, transpose_a=True)


def _by_gram_schmidt(rows: Array, weight: Array) -> Array:
    """The modified kind, which is as stable as LAPACK's reflections, and far faster in a batch."""
    count = len(rows)

    def sweep(at: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, mix = (jax.lax.dynamic_index_in_dim(part, at, keepdims=False) for part in carry)
        overlaps = each_row(carry[0], row) + weight * each_row(carry[1], mix)
        length, places = overlaps[at], jnp.arange(count, dtype=at.dtype)
        shares = jnp.where(places > at, overlaps / length, 0)[:, None]
        scales = jnp.where(places == at, jax.lax.rsqrt(length), 1)[:, None]
        return carry[0] - shares * row[None], scales * carry[1] - shares * mix[None]

    return shards.fori_loop(0, count, sweep, (rows, jnp.eye(count, dtype=rows.dtype)))[1]
