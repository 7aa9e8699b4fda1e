"""Finds the Newton step of a large problem by linear CG, in a few vectors.

Products with random vectors first even out the units of the variables. CG then goes on until what
is left of the gradient could not matter even along the flattest direction that the dtype resolves,
so noise in stiff directions cannot hide the slope of a valley. It starts with a random step, so
that it meets negative curvature which the gradient has no part in.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.branch import update_if
from scg_jax._core.packing import Packed
from scg_jax._core.random import random_like
from scg_jax._core.vectors import Product, Total, Vector
from scg_jax._solver.curvature import linear_cg
from scg_jax._solver.curvature.linear_cg import CGScalars, LinearCG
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
from scg_jax._solver.iterate import Due, Point, Scalars
from scg_jax._solver.stopping import criteria, noise

PROBES, SWEEPS, REFINEMENTS = 4, 12, 3  # the first is a power of two
SHORT = 1 / 256  # a row of H this far short of the largest calls for scaling
LEAST_ITERATIONS = 100  # CG may take these, and half as many as the solve has
EXPLORED = 1e-3  # the residual's share at which CG has seen enough, if nothing else keeps it going
LANCZOS = 30  # CG iterations after which the search for negative curvature counts as done


class Scaling(NamedTuple):
    probes: Array
    sweeps_left: Array
    is_settled: Array  # only then does CG begin
    size: Array  # of the rows of D^1/2 H D^1/2
    typical: Array  # that of the rows where x is large
    level: Array  # of the noise in f
    xx: Array
    gg: Array

    def relative_curvature(self, cg: CGScalars) -> Array:
        """Along the last direction, unless that was the random one."""
        return jnp.where(cg.steps > 1, cg.curvature / self.size, 1)

    def is_convex(self, cg: CGScalars, scalars: Scalars) -> Array:
        return self.relative_curvature(cg) > scalars.precision.eps

    def hidden_gain(self, cg: CGScalars, scalars: Scalars) -> Array:
        """The most that f could still fall along CG's residual."""
        return jnp.where(self.gg > 0, worst_gain(jnp.sqrt(cg.rz), self.typical, scalars), 0)


class Krylov(NamedTuple):
    scaling: Packed[Scaling]
    diagonal: list[Array]
    rows: list[Array]  # the mean size of each in this sweep, over `size`
    cg: LinearCG


class MatrixFree(Measurement[Krylov]):
    def blank(self) -> Krylov:
        point, packed = self.packed.vectors, self.packed.scalars
        ones = [jnp.ones_like(leaf, STORED) for leaf in point.x]
        diagonal, window = point.metric.diagonal or ones, point.learned and point.learned.window

        def begin(scalars: Scalars, xx: Array) -> Scaling:
            zero, count = jnp.zeros_like(xx), 0 * scalars.nit
            return Scaling(count, count, count > 0, zero + 1, zero + 1, zero, xx, zero)

        xx = point.metric.of_steps(point.x, point.x, packed.dtype)
        scaling = packed.derive(begin, xx)
        # Only the memory of these is used, as the iterate can spare it.
        rows, (x, residual) = (
            window.steps if window else ones,
            point.last_evaluated or self._origin(),
        )
        direction = self.face.keep(_random(point.x, diagonal, scaling.open().probes))
        blank = packed.derive(lambda scalars: CGScalars.before(scalars.line.unit))
        return Krylov(scaling, diagonal, rows, LinearCG(x, residual, direction, blank))

    def question(self, data: Krylov) -> Vector:
        return data.cg.direction

    def reach(self, data: Krylov) -> Array:
        xx, direction = data.scaling.open().xx, data.cg.direction
        length = Metric(data.diagonal).of_steps(direction, direction, xx.dtype)
        return jnp.sqrt(jnp.where(xx > 0, xx, 1)) / jnp.sqrt(length)

    def progress(self, data: Krylov) -> tuple[Packed[Any], ...]:
        return data.scaling, data.cg.scalars

    def absorb(self, data: Krylov, answers: Array, product: Vector) -> Krylov:
        product, scaling, scalars = self.face.only(product), data.scaling.open(), self.point.scalars

        def step_size(cg: CGScalars, exact: Array) -> Array:
            # The random step changes the gradient by about its own size.
            gg = jnp.where(scaling.gg > 0, scaling.gg, scaling.size)
            alpha = jnp.where(cg.steps > 1, exact, jnp.sqrt(gg / cg.length) / scaling.size)
            moves = scaling.is_settled & scaling.is_convex(cg, scalars) & (cg.length > 0)
            return jnp.where(moves, alpha, 0)

        # The sign is changed last, or XLA would keep the negated gradient outside the loop.
        last = data.cg.x, optax.tree.scale(-1, data.cg.residual)
        x, gradient = vectors.select(answers == 0, self._origin(), last)
        cg = data.cg._replace(x=x, residual=optax.tree.scale(-1, gradient))
        metric = Metric(data.diagonal)
        data = data._replace(cg=linear_cg.step(cg, product, metric.times_diagonal, step_size))
        return update_if(~scaling.is_settled, partial(self._scaling_step, product), data)

    def is_unfinished(self, scalars: Scalars, answers: Array, *progress: Any) -> Array:
        (scaling, cg), limit = progress, LEAST_ITERATIONS + (scalars.nit >> 1)
        if not self.settings.termination.tests_curvature:  # only a stall needs more than a scaling
            limit = jnp.where(scalars.due == Due.STALLED, limit, 1)
        small = cg.rz <= EXPLORED**2 * jnp.where(scaling.gg > 0, scaling.gg, scaling.size)
        proven = small | (cg.steps > LANCZOS)
        proven &= scaling.hidden_gain(cg, scalars) <= scaling.level / 8
        over = proven | (small & (cg.gain > scaling.level)) | ~scaling.is_convex(cg, scalars)
        return (cg.steps == 0) | ~(over | ~(cg.rz > 0) | (cg.steps >= limit))

    def model(self, measured: Measured) -> QuadraticModel:
        last, packed = measured.data, self.packed.scalars
        metric, cg = Metric(last.diagonal), last.cg
        length = metric.of_steps(cg.x, cg.x, packed.dtype)
        summary = packed.derive(self._summarise, last.scaling, cg.scalars, measured.tally, length)
        return QuadraticModel(
            scalars=summary,
            direction=vectors.select(summary.open().escaping, cg.direction, cg.x),
            metric=metric,
            room=self.packed.vectors.last_evaluated and Point(cg.x, cg.residual),
        )

    def _summarise(
        self, scalars: Scalars, scaling: Scaling, cg: CGScalars, tally: Tally, length: Array
    ) -> ModelScalars:
        eps, scale = scalars.precision.eps, scaling.typical * length
        gain = jnp.where(scaling.gg > 0, jnp.maximum(cg.gain, 0), 0)
        curvature = scaling.relative_curvature(cg)
        is_saddle = (curvature < -CLEAR * eps) & self.settings.termination.tests_curvature
        negative = jnp.where(is_saddle, cg.php, 0)
        doubtful = 2 * gain <= least_believed(scalars) * scale
        hidden = jnp.where(doubtful, worst_gain(2 * gain, scale, scalars), 0)
        complete = (cg.steps > 0) & criteria.can_measure(scalars, self.settings, tally.njev)
        return ModelScalars(
            gain=gain,
            hidden_gain=scaling.hidden_gain(cg, scalars) + hidden,
            negative_curvature=negative,
            escaping=is_time_to_escape(scalars, negative, gain, scaling.typical * scaling.xx),
            stiffness=scaling.typical,
            undetermined=curvature <= CLEAR * eps,
            complete=complete & jnp.isfinite(cg.rz + scaling.size),
            has_factor=jnp.asarray(False),
        )

    def _origin(self) -> tuple[Vector, Vector]:
        point = self.packed.vectors
        return optax.tree.zeros_like(point.x), self.face.keep(point.gradient)

    def _scaling_step(self, product: Vector, data: Krylov) -> Krylov:
        """Ruiz's scaling, with the size of each row taken from a few products."""
        point, now, packed = self.point, data.scaling.open(), self.packed.scalars
        precision, wanted = point.scalars.precision, ~now.is_settled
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
        direction = self.face.keep(_random(point.x, diagonal, now.probes + 1))
        direction = vectors.select(wanted, direction, data.cg.direction)
        own = Product(direction, Metric(diagonal).over_diagonal(direction))
        *sums, length = vectors.together(dtype, Total(terms), Product(rows, terms), own)
        found = (closing, left, size, top, *sums)
        blank = packed.derive(lambda _, length: CGScalars.before(length), length)
        return Krylov(
            packed.derive(_after_scaling, data.scaling, data.cg.scalars, found),
            diagonal,
            [leaf.astype(STORED) for leaf in rows],
            data.cg._replace(
                direction=direction, scalars=vectors.select(wanted, blank, data.cg.scalars)
            ),
        )


def _after_scaling(
    scalars: Scalars, now: Scaling, cg: CGScalars, found: tuple[Array, ...]
) -> Scaling:
    closing, left, size, top, xx, weighted = found
    size, share, unit = size / top, weighted / xx, scalars.line.unit
    typical = size * jnp.where(share > 0, share, 1)
    new = Scaling(
        probes=now.probes + 1,
        sweeps_left=jnp.where(closing, left - 1, now.sweeps_left),
        is_settled=closing & (left <= 0),
        size=size,
        typical=typical,
        level=noise.at_minimum(scalars, typical * xx * unit) / unit,
        xx=xx,
        gg=cg.rz,  # CG begins only after a sweep that changed nothing
    )
    return vectors.select(now.is_settled, now, new)


def _random(x: Vector, diagonal: list[Array], draw: Array) -> Vector:
    """Entries of either sign, and of about the size sqrt(D)."""
    pairs = zip(random_like(x, draw), diagonal, strict=True)
    return [leaf * jnp.sqrt(entries.astype(leaf.dtype)) for leaf, entries in pairs]
