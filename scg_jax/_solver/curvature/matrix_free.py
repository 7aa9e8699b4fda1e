"""Finds the Newton step of a large problem by linear CG, in a few vectors.

Products with random vectors first even out the units of the variables. CG then goes on until what
is left of the gradient could not matter even along the flattest direction that the dtype resolves,
so noise in stiff directions cannot hide the slope of a valley. It starts with a random step, so
that it meets negative curvature which the gradient has no part in.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.branch import update_if
from scg_jax._core.packing import Packed, pack
from scg_jax._core.reduce import total
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature.metric import STORED, Metric, stored
from scg_jax._solver.curvature.model import (
    CLEAR,
    QuadraticModel,
    is_time_to_escape,
    least_believed,
    worst_gain,
)
from scg_jax._solver.curvature.products import Hessian, WorkCounts
from scg_jax._solver.iterate import Due, Point, Scalars
from scg_jax._solver.region import Face
from scg_jax._solver.stopping import criteria, noise

PROBES, SWEEPS, REFINEMENTS = 4, 12, 3
SHORT = 1 / 256  # a row of H this far short of the largest calls for scaling
LEAST_ITERATIONS = 100  # CG may take these, and half as many as the solve has
EXPLORED = 1e-3  # the residual's share at which CG has seen enough, if nothing else keeps it going
LANCZOS = 30  # CG iterations after which the search for negative curvature counts as done


class _KrylovScalars(NamedTuple):
    probes: Array
    sweeps_left: Array
    steps: Array  # of CG; -1 until the scaling has settled
    size: Array  # of the rows of D^1/2 H D^1/2
    typical: Array  # that of the rows where x is large
    level: Array  # of the noise in f
    xx: Array
    gg: Array
    rr: Array
    gain: Array
    curvature: Array  # along the last direction, over its squared length and `size`
    length: Array  # that squared length
    work: WorkCounts

    def is_bent(self, eps: float) -> Array:
        return ~(self.curvature > eps)

    def hidden_gain(self, scalars: Scalars) -> Array:
        """The most that f could still fall along CG's residual."""
        return jnp.where(self.gg > 0, worst_gain(jnp.sqrt(self.rr), self.typical, scalars), 0)


class _Carry(NamedTuple):
    numbers: Packed[_KrylovScalars]
    diagonal: list[Array]
    rows: list[Array]  # the mean size of each in this sweep, over `size`
    step: Vector
    residual: Vector
    direction: Vector


def measure(hessian: Hessian, face: Face, wanted: Array) -> QuadraticModel:
    point, scalars = hessian.point, hessian.point.scalars
    dtype, eps = scalars.precision.dtype, scalars.precision.eps

    limit = LEAST_ITERATIONS + scalars.nit // 2
    if criteria.has_gtol(hessian.settings):  # then only a stall needs more than the scaling
        limit = jnp.where(scalars.due == Due.STALLED, limit, 1)

    def keep_going(carry: _Carry) -> Array:
        now = carry.numbers.open()
        small = now.rr <= EXPLORED**2 * jnp.where(now.gg > 0, now.gg, now.size)
        proven = (small | (now.steps > LANCZOS)) & (now.hidden_gain(scalars) <= now.level / 8)
        over = proven | (small & (now.gain > now.level)) | now.is_bent(eps) | ~(now.rr > 0)
        over |= now.steps >= limit
        return wanted & ((now.steps <= 0) | ~over) & hessian.can_afford(now.work)

    def origin() -> tuple[Vector, Vector]:
        return optax.tree.zeros_like(point.x), face.keep(point.gradient)

    def turn(carry: _Carry) -> _Carry:
        now, live = carry.numbers.open(), keep_going(carry)
        length = Metric(carry.diagonal).of_steps(carry.direction, carry.direction, dtype)
        reach = jnp.sqrt(jnp.where(now.xx > 0, now.xx, 1)) / jnp.sqrt(length)
        product, work = hessian.times(carry.direction, reach, now.work, live)
        product, now = face.only(product), now._replace(work=work, length=length)
        step, residual = vectors.select(now.probes == 0, origin(), (carry.step, carry.residual))
        carry = _step(carry._replace(step=step, residual=residual), now, product, eps)
        return update_if(now.steps < 0, partial(_probe, hessian, face, product), carry)

    work, zero = hessian.no_work(), 0 * scalars.line.unit
    one, window = zero + 1, point.learned and point.learned.window
    ones = [jnp.ones_like(leaf, STORED) for leaf in point.x]
    diagonal, count = point.metric.diagonal or ones, work.products
    xx = point.metric.of_steps(point.x, point.x, dtype)
    numbers = _KrylovScalars(
        probes=count, sweeps_left=count, steps=count - 1, size=one, typical=one, level=zero, xx=xx,
        gg=zero, rr=zero, gain=zero, curvature=one, length=zero, work=work,
    )  # fmt: skip
    first = _Carry(
        pack(numbers, dtype),
        diagonal,
        window.steps if window else ones,  # only its memory, which is about to be cleared
        *(point.last_evaluated or origin()),  # likewise
        face.keep(_random(point.x, diagonal, count)),
    )
    last = shards.while_loop(keep_going, turn, first)

    # Along a direction without curvature, the slope that is left counts at its worst.
    end = last.numbers.open()
    softest = jnp.maximum(jnp.abs(end.curvature), eps) * end.size * end.length
    beyond = jnp.where(end.is_bent(eps) & (end.hidden_gain(scalars) > 0), end.rr / softest, 0)
    found = jnp.where(end.gg > 0, jnp.maximum(end.gain, 0), 0)
    bent = (end.curvature < -CLEAR * eps) & (not criteria.has_gtol(hessian.settings))
    bend = jnp.where(bent, end.curvature * end.size * end.length, 0)
    saddle = is_time_to_escape(scalars, bend, found, end.typical * end.xx)
    step = vectors.add_scaled(last.step, beyond, last.direction)
    scale = end.typical * Metric(last.diagonal).of_steps(last.step, last.step, dtype)
    doubtful = 2 * found <= least_believed(scalars) * scale
    hidden = end.hidden_gain(scalars) + jnp.where(
        doubtful, worst_gain(2 * found, scale, scalars), 0
    )
    return QuadraticModel(
        gain=found,
        hidden_gain=hidden,
        direction=vectors.select(saddle, last.direction, step),
        bend=bend,
        escaping=saddle,
        metric=Metric(last.diagonal),
        stiffness=end.typical,
        undetermined=end.curvature <= CLEAR * eps,
        complete=(end.steps > 0) & hessian.can_afford(end.work) & jnp.isfinite(end.rr + end.size),
        work=end.work,
        room=point.last_evaluated and Point(last.step, last.residual),
    )


def _step(carry: _Carry, now: _KrylovScalars, product: Vector, eps: float) -> _Carry:
    """One of CG, which changes nothing while the scaling is being settled."""
    metric, dtype, direction = Metric(carry.diagonal), now.rr.dtype, carry.direction
    bend, slope = (vectors.dot(direction, other, dtype) for other in (product, carry.residual))
    length = now.length
    now = now._replace(curvature=jnp.where(now.steps > 0, bend / length / now.size, 1))
    # The random step changes the gradient by about its own size.
    nudge = jnp.sqrt(jnp.where(now.gg > 0, now.gg, now.size) / length) / now.size
    moving = (now.steps >= 0) & ~now.is_bent(eps)
    alpha = jnp.where(moving, jnp.where(now.steps > 0, -slope / bend, nudge), 0)
    residual = vectors.select(
        moving, vectors.add_scaled(carry.residual, alpha, product), carry.residual
    )
    rr = metric.of_gradients(residual, residual, dtype)
    kept = vectors.scale(jnp.where(now.steps > 0, rr / now.rr, 0), direction)
    now = now._replace(
        steps=jnp.where(now.steps < 0, now.steps, now.steps + 1),
        rr=rr,
        gain=jnp.where(moving, now.gain - alpha * (slope + alpha * bend / 2), now.gain),
    )
    return carry._replace(
        numbers=pack(now, dtype),
        step=vectors.add_scaled(carry.step, alpha, direction),
        residual=residual,
        direction=vectors.select(
            moving, optax.tree.sub(kept, metric.times_diagonal(residual)), direction
        ),
    )


def _probe(hessian: Hessian, face: Face, product: Vector, carry: _Carry) -> _Carry:
    """Ruiz's scaling, with the size of each row taken from a few products."""
    point, now = hessian.point, carry.numbers.open()
    precision, unit, wanted = point.scalars.precision, point.scalars.line.unit, now.steps < 0
    dtype, entries = precision.dtype, [leaf.astype(precision.dtype) for leaf in carry.diagonal]
    last_evaluated = [
        jnp.abs(p).astype(dtype) * jnp.sqrt(d) for p, d in zip(product, entries, strict=True)
    ]
    opening, closing = (wanted & (now.probes % PROBES == k) for k in (0, PROBES - 1))
    size = jnp.where(opening, vectors.max_abs(last_evaluated, dtype), now.size)
    size = jnp.where(size == 0, precision.tiny / precision.eps, size)
    rows = [
        jnp.where(opening, 0, old.astype(dtype)) + new / size / PROBES
        for old, new in zip(carry.rows, last_evaluated, strict=True)
    ]
    # Rows are noisy, so they move only once one has fallen far short, and less in the last sweep.
    shortest = 1 / vectors.max_abs([jnp.where(r > 0, 1 / r, 0) for r in rows], dtype)
    left = jnp.where(shortest < SHORT, REFINEMENTS, now.sweeps_left)
    left = jnp.minimum(left, SWEEPS - 1 - now.probes // PROBES)
    lifts = [jnp.where(left > 1, 1 / r, jax.lax.rsqrt(r)) for r in rows]
    lifts = [jnp.where(closing & (left > 0) & (lift < jnp.inf), lift, 1) for lift in lifts]
    entries = jax.tree.map(jnp.multiply, entries, lifts)
    top = vectors.max_abs(entries, dtype)
    diagonal = stored(vectors.scale(1 / top, entries), precision)

    x, size = face.keep(point.x), size / top
    terms = [
        jnp.abs(v).astype(dtype) ** 2 / d.astype(dtype) for v, d in zip(x, diagonal, strict=True)
    ]
    xx = sum(map(total, terms), jnp.zeros((), dtype))
    share = sum(total(r * term) for r, term in zip(rows, terms, strict=True)) / xx
    typical = size * jnp.where(share > 0, share, 1)
    new = now._replace(
        typical=typical,
        probes=now.probes + 1,
        steps=jnp.where(closing & (left <= 0), 0, now.steps),
        sweeps_left=jnp.where(closing, left - 1, now.sweeps_left),
        size=size,
        level=noise.at_minimum(point.scalars, typical * xx * unit) / unit,
        xx=xx,
        gg=now.rr,  # CG begins only after a sweep that changed nothing
    )
    direction = face.keep(_random(point.x, diagonal, new.probes))
    return carry._replace(
        numbers=pack(vectors.select(wanted, new, now), dtype),
        diagonal=diagonal,
        rows=[leaf.astype(STORED) for leaf in rows],
        direction=vectors.select(wanted, direction, carry.direction),
    )


def _random(x: Vector, diagonal: list[Array], draw: Array) -> Vector:
    """Entries of either sign, and of about the size sqrt(D)."""
    leaves = []
    for number, (leaf, entries) in enumerate(zip(x, diagonal, strict=True)):
        real, imaginary = (_hash(leaf, 2 * (len(x) * draw + number) + part) for part in (0, 1))
        value = jax.lax.complex(real, imaginary) if jnp.iscomplexobj(leaf) else real
        leaves.append(value.astype(leaf.dtype) * jnp.sqrt(entries.astype(leaf.dtype)))
    return leaves


def _hash(leaf: Array, seed: Array) -> Array:
    """Numbers in (-1.5, -0.5) and (0.5, 1.5). JAX's generator would be slow to compile."""
    bits = jnp.zeros_like(leaf, jnp.uint32) + seed.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    bits += jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
    uniform = (bits >> 8).astype(jnp.float32) / 2**23 - 1
    return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5)
