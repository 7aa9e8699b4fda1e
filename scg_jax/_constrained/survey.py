"""Finds the units of x, f and each row from a few evaluations nearby, with no Jacobian.

The weight that suits a row is the stiffness of f over the square of the row's slope, which is in
the user's units of both, whatever they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._constrained.lagrangian import Real
from scg_jax._constrained.penalty import Penalty, Rows
from scg_jax._core import shards, vectors
from scg_jax._core.random import random_like
from scg_jax._core.vectors import Total, Vector
from scg_jax._inputs.objective import Objective
from scg_jax._solver.region import Region

MEMORY = 1 / 32  # of its peak, which a variable keeps on its way to 0 unless all shrink with it
NUDGE = 4  # roundings of x, whose effect on a row shows its size and its own noise
FAR = 0.3  # of its extent: a move after which the scales are out of date
SHARES = 1e-2, 30.0  # of its extent: the least and the most that a variable's unit may be
TILT = 0.1
FLAT = 0.1  # of its distance from a limit: the least slope that a row is taken to have
NEAR_ZERO = 1e-3  # of its slope: the size of a row whose terms all vanish


class Scales(NamedTuple):
    x: Vector  # where they were taken
    peaks: list[Array]  # the largest |x| at a survey
    extents: list[Array]  # about |x|
    units: list[Array]  # the step in each variable that changes f by `fun`
    fun: Array
    slopes: Array  # how much such steps change each row
    reach: Array  # that, or else how far the row is from its limit
    sizes: Array  # that of the terms in each row, whose rounding it inherits

    @property
    def weights(self) -> Array:
        return self.fun / self.slopes / self.slopes


def unknown(x: Vector, rows: Array) -> Scales:
    zeros, far = vectors.full_like(x, 0, rows.dtype), jnp.full_like(rows, jnp.inf)
    return Scales(x, zeros, zeros, zeros, jnp.ones((), rows.dtype), far, far, jnp.zeros_like(rows))


def evaluations(penalty: Penalty) -> int:
    """Those of a survey, of which one is a gradient."""
    return 1 + 4 * _pairs(penalty)


def _pairs(penalty: Penalty) -> int:
    """Along each of two sizes of step. Among many rows, one's terms may cancel in a few."""
    return max(3, 2 * penalty.size.bit_length() - 4)


def is_flat(rows: Rows, scales: Scales) -> Array:
    """Whether a row is violated, and half its squared slope is the least that it is given."""
    return 2**0.5 * FLAT * rows.excess > scales.slopes


def has_moved(scales: Scales, x: Vector) -> Array:
    pairs = zip(x, scales.x, scales.extents, strict=True)
    beyond = [jnp.abs(new - old).astype(extent.dtype) > FAR * extent for new, old, extent in pairs]
    return vectors.together(scales.fun.dtype, Total(beyond))[0] > 0


def survey(
    last: Scales, x: Vector, real: Real, objective: Objective, penalty: Penalty, region: Region
) -> Scales:
    (extents, peaks), share = _extents(last, x), penalty.eps**0.5
    steps = _signed(random_like(x, jnp.int32(1)), [share * at for at in extents])
    ahead, back = (region.project(move(x, steps)) for move in (optax.tree.add, optax.tree.sub))
    triples = zip(x, ahead, back, strict=True)
    near = [jnp.where(jnp.abs(a - at) >= jnp.abs(b - at) / 2, a, b) for at, a, b in triples]
    fun, units = _units(extents, optax.tree.sub(near, x), real.jac, objective.jac(near), last.fun)
    sizes, slopes = _probe_rows(x, real.rows, extents, units, penalty, region)
    slopes = jnp.where(slopes > 0, slopes, 1)
    reach = jnp.maximum(slopes, jnp.abs(real.rows.excess))
    return Scales(x, peaks, extents, units, fun, slopes, reach, sizes + NEAR_ZERO * slopes)


def _probe_rows(
    x: Vector, rows: Rows, extents: list[Array], units: list[Array], penalty: Penalty, box: Region
) -> tuple[Array, Array]:
    """Their sizes and slopes, from pairs of points on either side of x.

    Variables on a bound can only move inwards, and from x alone their effects would all add up.
    """
    nudge, share, pairs = NUDGE * penalty.eps, penalty.eps**0.5, _pairs(penalty)
    for_sizes, for_slopes = [nudge * at for at in extents], [share * at for at in units]
    for_sums = [nudge * jnp.abs(at).astype(at.dtype) for at in x]  # all the same way
    zeros = jnp.zeros_like(rows.values)

    def probe(turn: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        (sizes, slopes, last), draw, is_second = found, turn >> 1, turn & 1 > 0
        is_size = draw < pairs
        lengths = vectors.select(is_size, for_sizes, for_slopes)
        steps = vectors.select(draw == 0, for_sums, _signed(random_like(x, draw), lengths))
        steps = [jnp.where(is_second, -step, step) for step in steps]
        near = box.project(optax.tree.add_scale(box.project(optax.tree.sub(x, steps)), 2, steps))
        values = Rows(*penalty.terms.function([*near, zeros, zeros])[1]).values
        change = jnp.where(is_second, _size(values - last, zeros.dtype), 0)
        return (
            jnp.where(is_size, jnp.maximum(sizes, change * (0.25 / nudge)), sizes),
            jnp.where(is_size, slopes, jnp.hypot(slopes, change * (0.5 / share / pairs**0.5))),
            values,
        )

    first = jnp.abs(rows.values), FLAT * jnp.abs(rows.excess), zeros
    return shards.fori_loop(np.int32(0), np.int32(4 * pairs), probe, first)[:2]


def _signed(signs: Vector, lengths: list[Array]) -> Vector:
    return [sign * at.astype(sign.dtype) for sign, at in zip(signs, lengths, strict=True)]


def _units(
    extents: list[Array], step: Vector, here: Vector, there: Vector, last: Array
) -> tuple[Array, list[Array]]:
    """Those of f and of each variable, from the gradients at the two ends of a step."""
    parts = zip(extents, step, here, there, strict=True)
    bends = [at * (at * _size((b - a) / moved, last.dtype)) for at, moved, a, b in parts]
    tilts = [at * _size(leaf, last.dtype) for at, leaf in zip(extents, here, strict=True)]
    fun = _typical(optax.tree.add(bends, tilts), last)
    # A slope says less of a variable's unit than a curvature does, as x may be near 0 by chance.
    effects = optax.tree.add_scale(bends, TILT, tilts)
    typical = _typical(effects, fun)
    return fun, [
        extent * jnp.where(effect > 0, jnp.clip(jnp.sqrt(typical / effect), *SHARES), 1)
        for extent, effect in zip(extents, effects, strict=True)
    ]


def _typical(effects: list[Array], otherwise: Array) -> Array:
    """Of those that are not 0. Neither a few large ones nor a few small sway the mean root."""
    roots, count = vectors.together(
        otherwise.dtype, Total(list(map(jnp.sqrt, effects))), Total([leaf > 0 for leaf in effects])
    )
    return jnp.where(roots > 0, (roots / count) ** 2, otherwise)


def _extents(last: Scales, x: Vector) -> tuple[list[Array], list[Array]]:
    """Also returns the peaks. A variable that starts at 0 borrows the others' mean, or else 1."""
    dtype = last.fun.dtype
    sizes = [_size(leaf, dtype) for leaf in x]
    summed, count = vectors.together(dtype, Total(sizes), Total([size > 0 for size in sizes]))
    peaks = jax.tree.map(jnp.maximum, sizes, last.peaks)
    peaks = [jnp.where(peak > 0, peak, jnp.where(summed > 0, summed / count, 1)) for peak in peaks]
    shrunk = vectors.max_abs(optax.tree.div(sizes, peaks), dtype)
    share = jnp.where(shrunk > 0, MEMORY * jnp.maximum(shrunk, MEMORY**2), 1)
    return jax.tree.map(jnp.maximum, sizes, vectors.scale(share, peaks)), peaks


def _size(values: Array, dtype: np.dtype) -> Array:
    """A probe that leaves the domain shows nothing."""
    sizes = jnp.abs(values).astype(dtype)
    return jnp.where(sizes < jnp.inf, sizes, 0)
