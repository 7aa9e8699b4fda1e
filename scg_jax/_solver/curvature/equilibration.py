"""Evens out a large Hessian's rows as Ruiz does, with the size of each from a few products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature.metric import stored
from scg_jax._solver.iterate import Scalars
from scg_jax._solver.stopping import noise

PROBES, SWEEPS, REFINEMENTS = 4, 12, 3  # the first is a power of two
SHORT = 1 / 256  # a row of H this far short of the largest calls for scaling


class Scaling(NamedTuple):
    probes: Array  # so far; it starts below 0 if other products come first
    sweeps_left: Array
    is_settled: Array  # by a sweep that changed nothing
    size: Array  # of the largest row of D^1/2 H D^1/2
    typical: Array  # that of the rows where x is large
    level: Array  # of the noise in f
    xx: Array

    @classmethod
    def before(cls, skipped: int, scalars: Scalars, xx: Array) -> "Scaling":
        zero, count = jnp.zeros_like(xx), 0 * scalars.nit
        return cls(count - skipped, count, count > 0, zero + 1, zero + 1, zero, xx)


class Sweep(NamedTuple):
    """How far one has come."""

    is_closing: Array
    left: Array
    size: Array


def absorb(
    now: Scaling, diagonal: list[Array], rows: list[Array], product: Vector, precision: Precision
) -> tuple[list[Array], list[Array], Sweep]:
    """The new D and the mean size of each row over `size`, given H times a random vector."""
    dtype, wanted = precision.dtype, ~now.is_settled & (now.probes >= 0)
    entries = [leaf.astype(dtype) for leaf in diagonal]
    scaled = [jnp.abs(p).astype(dtype) * jnp.sqrt(d) for p, d in zip(product, entries, strict=True)]
    opening, closing = (wanted & (now.probes & (PROBES - 1) == k) for k in (0, PROBES - 1))
    size = jnp.where(opening, vectors.max_abs(scaled, dtype), now.size)
    size = jnp.where(size == 0, precision.tiny / precision.eps, size)
    rows = [
        jnp.where(opening, 0, old.astype(dtype)) + jnp.where(wanted, new / size / PROBES, 0)
        for old, new in zip(rows, scaled, strict=True)
    ]
    # Rows are noisy, so they move only once one falls far short, and less in the last sweep.
    over_shortest = vectors.max_abs([jnp.where(r > 0, 1 / r, 0) for r in rows], dtype)
    left = jnp.where(over_shortest > 1 / SHORT, REFINEMENTS, now.sweeps_left)
    left = jnp.minimum(left, SWEEPS - 1 - (now.probes >> PROBES.bit_length() - 1))
    lifts = [jnp.where(left > 1, 1 / r, jax.lax.rsqrt(r)) for r in rows]
    lifts = [jnp.where(closing & (left > 0) & (lift < jnp.inf), lift, 1) for lift in lifts]
    entries = jax.tree.map(jnp.multiply, entries, lifts)
    top = vectors.max_abs(entries, dtype)
    diagonal = stored(vectors.scale(1 / top, entries), precision)
    return diagonal, rows, Sweep(closing, left, size / top)


def is_settling(sweep: Sweep) -> Array:
    return sweep.is_closing & (sweep.left <= 0)


def after(scalars: Scalars, now: Scaling, sweep: Sweep, xx: Array, weighted: Array) -> Scaling:
    """`xx` is x'D^-1 x, and `weighted` the same with each term times its row."""
    share, unit = weighted / xx, scalars.line.unit
    typical = sweep.size * jnp.where(share > 0, share, 1)
    new = Scaling(
        probes=now.probes + 1,
        sweeps_left=jnp.where(sweep.is_closing, sweep.left - 1, now.sweeps_left),
        is_settled=is_settling(sweep),
        size=sweep.size,
        typical=typical,
        level=noise.at_minimum(scalars, typical * xx * unit) / unit,
        xx=xx,
    )
    return vectors.select(now.is_settled, now, new)
