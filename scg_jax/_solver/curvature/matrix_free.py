"""Finds the Newton step of a large problem by linear CG, in a few vectors.

Random products first even out the units of the variables. CG then goes on until what is left of
the gradient could not matter even along the flattest direction that the dtype resolves, so the
noise in stiff directions cannot hide the slope of a valley. It starts from a random step, so that
it meets negative curvature which the gradient has no part in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._solver import noise, stopping
from scg_jax._solver.curvature.model import CLEAR, Model
from scg_jax._solver.curvature.products import Hessian, Tally
from scg_jax._solver.metric import STORED, Metric
from scg_jax._solver.region import Face
from scg_jax._vector import Vector

PROBES, SWEEPS = 3, 8
UNEVEN = 16.0  # a row of H this far from the typical size is rescaled
LEAST_ITERATIONS = 100  # CG may take these, and half as many as the solve has
EXPLORED = 1e-3  # the residual's share at which CG has seen enough, if nothing else keeps it going
LANCZOS = 30  # iterations that have seen enough in any case


class _Sweep(NamedTuple):
    diagonal: list[Array]  # D, such that D^1/2 H D^1/2 has rows of about one size
    squares: list[Array]  # of the products so far in this sweep, over that size
    size: Array
    probes: Array
    settled: Array
    tally: Tally


class _Solve(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    rr: Array
    gain: Array
    curvature: Array  # along the last direction, over its squared length
    count: Array
    tally: Tally


def measure(hessian: Hessian, face: Face, wanted: Array) -> Model:
    point, state = hessian.point, hessian.point.scalars
    dtype, eps, unit = state.precision.dtype, state.precision.eps, state.course.unit
    sweep = _equilibrate(hessian, face, wanted)
    metric, gradient = Metric(sweep.diagonal), face.keep(point.gradient)
    x = face.keep(point.x)
    level = noise.at_minimum(state, sweep.size * metric.of_steps(x, x, dtype) * unit) / unit
    gg = metric.of_gradients(gradient, gradient, dtype)
    limit = LEAST_ITERATIONS + state.nit // 2

    def hidden(solve: _Solve) -> Array:
        return jnp.where(gg > 0, solve.rr / (2 * eps * sweep.size), 0)

    def is_bent(solve: _Solve) -> Array:
        return ~(solve.curvature > eps * sweep.size)

    def keep_going(solve: _Solve) -> Array:
        explored = (solve.rr <= EXPLORED**2 * gg) | (solve.count > LANCZOS)
        explored |= (gg == 0) & (solve.rr <= EXPLORED**2 * start_rr)
        proven = explored & (solve.gain + hidden(solve) <= level)
        refuted = (solve.gain > level) & (solve.rr <= EXPLORED**2 * gg)
        going = ~(proven | refuted | is_bent(solve)) & (solve.count < limit) & (solve.rr > 0)
        return wanted & (going | (solve.count == 0)) & hessian.can_afford(solve.tally)

    def iterate(solve: _Solve) -> _Solve:
        """The first turn takes the random step whole."""
        product, tally = hessian.times(solve.direction, solve.tally, keep_going(solve))
        product, first = face.keep(product), solve.count == 0
        bend = _vector.dot(solve.direction, product, dtype)
        slope = _vector.dot(solve.direction, solve.residual, dtype)
        curvature = bend / metric.of_steps(solve.direction, solve.direction, dtype)
        solve = solve._replace(curvature=jnp.where(first, jnp.inf, curvature))
        alpha = jnp.where(first, 1, jnp.where(is_bent(solve), 0, -slope / bend))
        residual = _vector.add_scaled(solve.residual, alpha, product)
        rr = metric.of_gradients(residual, residual, dtype)
        kept = jnp.where(first, 0, rr / solve.rr)
        onward = optax.tree.sub(_vector.scale(kept, solve.direction), metric.raised(residual))
        return _Solve(
            step=_vector.add_scaled(solve.step, alpha, solve.direction),
            residual=residual,
            direction=_vector.select(is_bent(solve), solve.direction, onward),
            rr=rr,
            gain=solve.gain - alpha * (slope + alpha * bend / 2),
            curvature=solve.curvature,
            count=solve.count + 1,
            tally=tally,
        )

    start_rr = jnp.where(gg > 0, gg, sweep.size)
    nudge = face.keep(_random(point.x, sweep.diagonal, 0 * sweep.probes - 1))
    nudge = _vector.scale(jnp.sqrt(start_rr / state.precision.size) / sweep.size, nudge)
    zero = 0 * gg
    first = _Solve(
        optax.tree.zeros_like(x), gradient, nudge, gg, zero, zero + 1, 0 * limit, sweep.tally
    )
    last = jax.lax.while_loop(keep_going, iterate, first)

    # Along a direction without curvature, the slope that is left counts at its worst.
    length = metric.of_steps(last.direction, last.direction, dtype)
    softest = jnp.maximum(jnp.abs(last.curvature), eps * sweep.size)
    beyond = jnp.where(is_bent(last) & (gg > 0), last.rr / (softest * length), 0)
    found = jnp.where(gg > 0, jnp.maximum(last.gain, 0), 0)
    saddle = (last.curvature < -CLEAR * eps * sweep.size) & (found <= level)
    saddle &= not stopping.has_gtol(hessian.settings)
    step = _vector.add_scaled(last.step, beyond, last.direction)
    return Model(
        gain=found + jnp.where(is_bent(last), beyond * last.rr / 2, hidden(last)),
        least_gain=found + beyond * last.rr / (2 * CLEAR),
        direction=_vector.select(saddle, last.direction, step),
        bend=jnp.where(saddle, last.curvature * length, 0),
        stiffness=[sweep.size / leaf.astype(dtype) for leaf in sweep.diagonal],
        undetermined=last.curvature <= CLEAR * eps * sweep.size,
        complete=hessian.can_afford(last.tally) & jnp.isfinite(last.rr + sweep.size),
        tally=last.tally,
    )


def _equilibrate(hessian: Hessian, face: Face, wanted: Array) -> _Sweep:
    """Ruiz's scaling, with the size of each row taken from products with random vectors."""
    point, precision = hessian.point, hessian.point.scalars.precision
    least = np.float32(max(precision.tiny, float(jnp.finfo(STORED).tiny)) ** 0.8)

    def keep_going(sweep: _Sweep) -> Array:
        unfinished = ~sweep.settled & (sweep.probes < PROBES * SWEEPS)
        return wanted & unfinished & hessian.can_afford(sweep.tally)

    def probe(sweep: _Sweep) -> _Sweep:
        vector = face.keep(_random(point.x, sweep.diagonal, sweep.probes))
        product, tally = hessian.times(vector, sweep.tally, keep_going(sweep))
        rows = [
            jnp.abs(leaf).astype(precision.dtype) * jnp.sqrt(entries.astype(precision.dtype))
            for leaf, entries in zip(face.keep(product), sweep.diagonal, strict=True)
        ]
        opening, closing = (sweep.probes % PROBES == k for k in (0, PROBES - 1))
        size = jnp.where(opening, _vector.max_abs(rows, precision.dtype), sweep.size)
        size = jnp.where(size == 0, precision.tiny / precision.eps, size)
        largest = [
            jnp.maximum(jnp.where(opening, 0, old), (row / size).astype(STORED))
            for old, row in zip(sweep.squares, rows, strict=True)
        ]
        # Only rows that fall far short of the largest move, so chance spoils no even scaling.
        short = [closing & (row > 0) & (row < 1 / UNEVEN**2) for row in largest]
        raised = [
            entries.astype(jnp.float32) / jnp.where(flag, row.astype(jnp.float32) * UNEVEN, 1)
            for entries, row, flag in zip(sweep.diagonal, largest, short, strict=True)
        ]
        top = _vector.max_abs(raised, jnp.float32)
        diagonal = [jnp.maximum(leaf / top, least).astype(STORED) for leaf in raised]
        settled = closing & (_vector.max_abs(short, jnp.float32) == 0)
        size /= top.astype(size.dtype)
        return _Sweep(diagonal, largest, size, sweep.probes + 1, settled, tally)

    tally, ones = hessian.first_tally(), [jnp.ones_like(leaf, STORED) for leaf in point.x]
    size = jnp.ones_like(point.scalars.course.gg)
    first = _Sweep(point.metric.diagonal or ones, ones, size, tally.products, size < 0, tally)
    return jax.lax.while_loop(keep_going, probe, first)


def _random(x: Vector, diagonal: list[Array], draw: Array) -> Vector:
    """Entries of either sign, and of about the size sqrt(D)."""
    leaves = []
    for number, (leaf, entries) in enumerate(zip(x, diagonal, strict=True)):
        real, imaginary = (_hash(leaf, 2 * (len(x) * draw + number) + part) for part in (0, 1))
        value = jax.lax.complex(real, imaginary) if jnp.iscomplexobj(leaf) else real
        leaves.append(value.astype(leaf.dtype) * jnp.sqrt(entries.astype(leaf.dtype)))
    return leaves


def _hash(leaf: Array, seed: Array) -> Any:
    """Numbers in (-1.5, -0.5) and (0.5, 1.5). JAX's generator would be slow to compile."""
    bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
    bits += jnp.zeros_like(leaf, jnp.uint32) + seed.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
    uniform = (bits >> 8).astype(jnp.float32) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, np.float32(-0.5), np.float32(0.5))
