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
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.branch import update_if
from scg_jax._core.packing import Packed
from scg_jax._core.random import random_like
from scg_jax._core.vectors import Product, Total, Vector
from scg_jax._solver.curvature.measurement import Measured, Measurement, Tally
from scg_jax._solver.curvature.metric import STORED, Metric, stored
from scg_jax._solver.curvature.model import (
    CLEAR,
    ModelScalars,
    QuadraticModel,
    is_time_to_escape,
    least_believed,
    worst_gain,
)
from scg_jax._solver.iterate import Due, Point, Scalars, as_int32
from scg_jax._solver.stopping import criteria, noise

PROBES, SWEEPS, REFINEMENTS = 4, 12, 3  # the first is a power of two
SHORT = 1 / 256  # a row of H this far short of the largest calls for scaling
LEAST_ITERATIONS = 100  # CG may take these, and half as many as the solve has
EXPLORED = 1e-3  # the residual's share at which CG has seen enough, if nothing else keeps it going
LANCZOS = 30  # CG iterations after which the search for negative curvature counts as done


class KrylovScalars(NamedTuple):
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
    alpha: Array  # CG's, in its last step
    beta: Array

    def is_not_convex(self, scalars: Scalars) -> Array:
        return ~(self.curvature > scalars.precision.eps)

    def is_moving(self, scalars: Scalars) -> Array:
        return (self.steps >= 0) & ~self.is_not_convex(scalars)

    def hidden_gain(self, scalars: Scalars) -> Array:
        """The most that f could still fall along CG's residual."""
        return jnp.where(self.gg > 0, worst_gain(jnp.sqrt(self.rr), self.typical, scalars), 0)


class Krylov(NamedTuple):
    numbers: Packed[KrylovScalars]
    diagonal: list[Array]
    rows: list[Array]  # the mean size of each in this sweep, over `size`
    step: Vector
    residual: Vector
    direction: Vector


class MatrixFree(Measurement[Krylov]):
    def blank(self) -> Krylov:
        point = self.packed.vectors
        ones = [jnp.ones_like(leaf, STORED) for leaf in point.x]
        diagonal, window = point.metric.diagonal or ones, point.learned and point.learned.window

        def begin(scalars: Scalars, xx: Array) -> KrylovScalars:
            zero, count = jnp.zeros_like(xx), as_int32(0)
            return KrylovScalars(
                probes=count, sweeps_left=count, steps=count - 1, size=zero + 1, typical=zero + 1,
                level=zero, xx=xx, gg=zero, rr=zero, gain=zero, curvature=zero + 1, length=zero,
                alpha=zero, beta=zero,
            )  # fmt: skip

        xx = point.metric.of_steps(point.x, point.x, self.packed.scalars.dtype)
        numbers = self.packed.scalars.derive(begin, xx)
        return Krylov(
            numbers,
            diagonal,
            window.steps if window else ones,  # only its memory, which is about to be cleared
            *(point.last_evaluated or self._origin()),  # likewise
            self.face.keep(_random(point.x, diagonal, numbers.open().probes)),
        )

    def question(self, data: Krylov) -> Vector:
        return data.direction

    def reach(self, data: Krylov) -> Array:
        xx = data.numbers.open().xx
        length = Metric(data.diagonal).of_steps(data.direction, data.direction, xx.dtype)
        return jnp.sqrt(jnp.where(xx > 0, xx, 1)) / jnp.sqrt(length)

    def progress(self, data: Krylov) -> Packed[KrylovScalars]:
        return data.numbers

    def absorb(self, data: Krylov, answers: Array, product: Vector) -> Krylov:
        product, is_scaling = self.face.only(product), data.numbers.open().steps < 0
        step, residual = vectors.select(answers == 0, self._origin(), (data.step, data.residual))
        data = self._cg_step(data._replace(step=step, residual=residual), product)
        return update_if(is_scaling, partial(self._scaling_step, product), data)

    def is_unfinished(self, scalars: Scalars, answers: Array, progress: KrylovScalars) -> Array:
        now, limit = progress, LEAST_ITERATIONS + (scalars.nit >> 1)
        if (
            not self.settings.termination.tests_curvature
        ):  # only a stall needs more than the scaling
            limit = jnp.where(scalars.due == Due.STALLED, limit, 1)
        small = now.rr <= EXPLORED**2 * jnp.where(now.gg > 0, now.gg, now.size)
        proven = (small | (now.steps > LANCZOS)) & (now.hidden_gain(scalars) <= now.level / 8)
        over = proven | (small & (now.gain > now.level)) | now.is_not_convex(scalars)
        return (now.steps <= 0) | ~(over | ~(now.rr > 0) | (now.steps >= limit))

    def model(self, measured: Measured) -> QuadraticModel:
        last, packed = measured.data, self.packed.scalars
        metric = Metric(last.diagonal)
        length = metric.of_steps(last.step, last.step, packed.dtype)
        summary = packed.derive(self._summarise, last.numbers, measured.tally, length)
        return QuadraticModel(
            scalars=summary,
            direction=vectors.select(summary.open().escaping, last.direction, last.step),
            metric=metric,
            room=self.packed.vectors.last_evaluated and Point(last.step, last.residual),
        )

    def _summarise(
        self, scalars: Scalars, end: KrylovScalars, tally: Tally, length: Array
    ) -> ModelScalars:
        eps, scale = scalars.precision.eps, end.typical * length
        gain = jnp.where(end.gg > 0, jnp.maximum(end.gain, 0), 0)
        is_saddle = (end.curvature < -CLEAR * eps) & self.settings.termination.tests_curvature
        negative = jnp.where(is_saddle, end.curvature * end.size * end.length, 0)
        doubtful = 2 * gain <= least_believed(scalars) * scale
        hidden = jnp.where(doubtful, worst_gain(2 * gain, scale, scalars), 0)
        complete = (end.steps > 0) & criteria.can_measure(scalars, self.settings, tally.njev)
        return ModelScalars(
            gain=gain,
            hidden_gain=end.hidden_gain(scalars) + hidden,
            negative_curvature=negative,
            escaping=is_time_to_escape(scalars, negative, gain, end.typical * end.xx),
            stiffness=end.typical,
            undetermined=end.curvature <= CLEAR * eps,
            complete=complete & jnp.isfinite(end.rr + end.size),
            has_factor=jnp.asarray(False),
        )

    def _origin(self) -> tuple[Vector, Vector]:
        point = self.packed.vectors
        return optax.tree.zeros_like(point.x), self.face.keep(point.gradient)

    def _cg_step(self, data: Krylov, product: Vector) -> Krylov:
        """It changes nothing while the scaling is being settled."""
        metric, packed, direction = Metric(data.diagonal), self.packed.scalars, data.direction
        others = (metric.over_diagonal(direction), product, data.residual)
        products = vectors.together(packed.dtype, *(Product(direction, other) for other in others))
        stepped = packed.derive(_step_size, data.numbers, products)
        now = stepped.open()
        moving = now.is_moving(packed.open())
        residual = vectors.add_scaled(data.residual, now.alpha, product)
        residual = vectors.select(moving, residual, data.residual)
        rr = metric.of_gradients(residual, residual, packed.dtype)
        numbers = packed.derive(_after_step, stepped, rr)
        kept = vectors.scale(numbers.open().beta, direction)
        return data._replace(
            numbers=numbers,
            step=vectors.add_scaled(data.step, now.alpha, direction),
            residual=residual,
            direction=vectors.select(
                moving, optax.tree.sub(kept, metric.times_diagonal(residual)), direction
            ),
        )

    def _scaling_step(self, product: Vector, data: Krylov) -> Krylov:
        """Ruiz's scaling, with the size of each row taken from a few products."""
        point, now = self.point, data.numbers.open()
        precision, wanted = point.scalars.precision, now.steps < 0
        dtype, entries = precision.dtype, [leaf.astype(precision.dtype) for leaf in data.diagonal]
        scaled = [
            jnp.abs(p).astype(dtype) * jnp.sqrt(d) for p, d in zip(product, entries, strict=True)
        ]
        opening, closing = (wanted & (now.probes & (PROBES - 1) == k) for k in (0, PROBES - 1))
        size = jnp.where(opening, vectors.max_abs(scaled, dtype), now.size)
        size = jnp.where(size == 0, precision.tiny / precision.eps, size)
        rows = [
            jnp.where(opening, 0, old.astype(dtype)) + new / size / PROBES
            for old, new in zip(data.rows, scaled, strict=True)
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

        pairs = zip(self.face.keep(point.x), diagonal, strict=True)
        terms = [jnp.abs(x).astype(dtype) ** 2 / d.astype(dtype) for x, d in pairs]
        sums = vectors.together(dtype, Total(terms), Product(rows, terms))
        found = (closing, left, size, top, *sums)
        numbers = self.packed.scalars.derive(_after_scaling, data.numbers, found)
        direction = self.face.keep(_random(point.x, diagonal, now.probes + 1))
        return data._replace(
            numbers=numbers,
            diagonal=diagonal,
            rows=[leaf.astype(STORED) for leaf in rows],
            direction=vectors.select(wanted, direction, data.direction),
        )


def _step_size(scalars: Scalars, now: KrylovScalars, products: list[Array]) -> KrylovScalars:
    length, php, slope = products
    curvature = jnp.where(now.steps > 0, php / length / now.size, 1)
    now = now._replace(curvature=curvature, length=length)
    # The random step changes the gradient by about its own size.
    nudge = jnp.sqrt(jnp.where(now.gg > 0, now.gg, now.size) / length) / now.size
    alpha = jnp.where(now.is_moving(scalars), jnp.where(now.steps > 0, -slope / php, nudge), 0)
    gain = now.gain - alpha * (slope + alpha * php / 2)
    return now._replace(alpha=alpha, gain=jnp.where(now.is_moving(scalars), gain, now.gain))


def _after_step(scalars: Scalars, now: KrylovScalars, rr: Array) -> KrylovScalars:
    steps = jnp.where(now.steps < 0, now.steps, now.steps + 1)
    return now._replace(steps=steps, rr=rr, beta=jnp.where(now.steps > 0, rr / now.rr, 0))


def _after_scaling(scalars: Scalars, now: KrylovScalars, found: tuple[Array, ...]) -> KrylovScalars:
    closing, left, size, top, xx, weighted = found
    size, share, unit = size / top, weighted / xx, scalars.line.unit
    typical = size * jnp.where(share > 0, share, 1)
    new = now._replace(
        typical=typical,
        probes=now.probes + 1,
        steps=jnp.where(closing & (left <= 0), 0, now.steps),
        sweeps_left=jnp.where(closing, left - 1, now.sweeps_left),
        size=size,
        level=noise.at_minimum(scalars, typical * xx * unit) / unit,
        xx=xx,
        gg=now.rr,  # CG begins only after a sweep that changed nothing
    )
    return vectors.select(now.steps < 0, new, now)


def _random(x: Vector, diagonal: list[Array], draw: Array) -> Vector:
    """Entries of either sign, and of about the size sqrt(D)."""
    pairs = zip(random_like(x, draw), diagonal, strict=True)
    return [leaf * jnp.sqrt(entries.astype(leaf.dtype)) for leaf, entries in pairs]
