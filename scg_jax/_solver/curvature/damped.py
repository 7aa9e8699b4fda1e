"""Factors of J'J + wI or JJ' + wI, which do not lose digits to the squared condition number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._core.branch import update_if
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import total

QUICK = 2**23  # multiplications, up to which reflections take no longer than the product
MOST_ERROR = 0.01  # relative, in a factor of the product; the steps converge at that rate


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
    if len(rows) * rows.size <= QUICK:
        return _by_reflections(rows, weight)
    factor, is_exact = _by_cholesky(rows, weight)

    def mend(factor: Array) -> Array:
        # XLA would lift work that does not depend on what a loop carries out of it.
        carried = jnp.where(factor[0, 0] < 0, 1, weight)
        return jnp.where(is_exact, factor, _by_reflections(rows, carried))

    return update_if(~is_exact, mend, factor)


def _by_cholesky(rows: Array, weight: Array) -> tuple[Array, Array]:
    """Four times as fast as reflections. Also returns whether the product had the digits for it."""
    identity = _identity(rows)
    product = jnp.matmul(rows, rows.T, precision="highest") + weight * identity
    lower = jax.lax.linalg.cholesky(product, symmetrize_input=False)
    factor = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    # The sum of the variance inflation factors, which is a condition number without units.
    condition = total(total(factor**2, axis=0) * jnp.diagonal(product))
    return factor, jnp.finfo(rows.dtype).eps * condition <= MOST_ERROR


def _by_reflections(rows: Array, weight: Array) -> Array:
    identity = _identity(rows)
    upper = jnp.linalg.qr(jnp.concatenate([rows.T, jnp.sqrt(weight) * identity]), mode="r")
    return jax.lax.linalg.triangular_solve(upper, identity, left_side=True, transpose_a=True)


def _identity(rows: Array) -> Array:
    return shards.vary(jnp.eye(len(rows), dtype=rows.dtype))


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
