"""Measures the whole Hessian, as the curvatures along n conjugate directions.

Direction k moves variable k by 1, and the earlier variables to where they are best for that. Each
product is taken along the direction itself, not along an axis, so a soft curvature is not the
difference of stiff ones, and float32 resolves it to a condition number well beyond 1 / eps. No
step depends on the units of x, and LAPACK is not called, so a small solve stays one kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import any_of, greatest, total
from scg_jax._core.vectors import Largest, Total, Vector, together
from scg_jax._solver.curvature.measurement import Measured, Measurement
from scg_jax._solver.curvature.metric import Metric, stored
from scg_jax._solver.curvature.model import (
    CLEAR,
    FIRM,
    FLATTEST,
    ModelScalars,
    QuadraticModel,
    excess_slope,
    is_time_to_escape,
    least_believed,
    worst_gain,
)
from scg_jax._solver.iterate import Due, Factor, PackedScalars, Scalars

FLAT = 0.25  # roundings; dividing by a smaller curvature would only spread its error
RESOLVED = 256  # squared roundings; rounding the direction itself gives a curvature of a few
COUPLED = 32  # roundings of a product, beyond which it shows that two directions interact
MIXED = 0.5  # of a curvature: with more from earlier directions, its own may be far less
REPEATS = 4  # the most products of a measurement that correct such directions
WORTHWHILE = 16  # roundings of f: a gain for which a step tries out a curvature that is not clear
IDLE_STEP = 0.02  # relative to x: the longest step that a slope within its noise may call for


class ForTest(NamedTuple):
    couplings: Array
    is_mixed: Array  # whether most of a curvature is that of earlier directions
    finished: Array  # the number of directions, of which some take several products


class Basis(NamedTuple):
    directions: Array  # a row for each
    products: Array  # the Hessian times each
    curvatures: Array
    inverses: Array  # of the curvatures; 0 for a direction that later ones leave alone
    stiffness: Array  # |H_ii|
    for_test: ForTest | None
    next_direction: Array
    weights: Array  # its axis is that direction plus the earlier ones times these


class Dense(Measurement[Basis]):
    """Gram-Schmidt on the axes, in the inner product of H. A held variable keeps its own axis."""

    def blank(self) -> Basis:
        zeros = jnp.zeros_like(self._flat(self.packed.vectors.gradient))
        matrix = jnp.broadcast_to(zeros, (len(zeros), len(zeros)))
        first = jnp.where(_axis(len(zeros), 0), 1, zeros)
        count = 0 * self.point.scalars.nit  # on an Explicit mesh, vmap cannot batch a constant
        for_test = ForTest(zeros, zeros > 0, count) if self.is_test else None
        return Basis(matrix, matrix, zeros, zeros, zeros, for_test, first, zeros)

    def question(self, data: Basis) -> Vector:
        return flattening.unflatten(data.next_direction, self.packed.vectors.x)

    def reach(self, data: Basis) -> Array:
        point, precision = self.packed.vectors, self.point.scalars.precision
        entries = point.metric.diagonal or [jnp.ones_like(leaf.real) for leaf in point.x]
        roots = jnp.sqrt(flattening.flatten_sizes(entries, point.x, precision.dtype))
        sizes, direction = jnp.abs(self._flat(point.x)) / roots, data.next_direction / roots
        # A variable near 0 has no size of its own.
        sizes = jnp.where(greatest(sizes) > 0, sizes + precision.eps**0.5 * greatest(sizes), 1)
        moved, length = together(
            precision.dtype, Total([sizes * jnp.abs(direction)]), Total([direction**2])
        )
        return moved / length

    def absorb(self, data: Basis, answers: Array, product: Vector, by_autodiff: Array) -> Basis:
        direction, flat, free = data.next_direction, self._flat(product), self._is_free()
        at = data.for_test.finished if data.for_test else answers
        axis, eps = _axis(len(flat), at), self.point.scalars.precision.eps
        is_free = self.face.is_whole or any_of(axis & free)
        on_axis = jnp.abs(flat + mix_rows(data.weights, data.products))  # H times the axis
        on_axis = jnp.where(is_free | jnp.isfinite(on_axis), on_axis, 0)
        stiffness = jnp.where(axis, on_axis, data.stiffness)
        on_face = jnp.where(is_free & free, flat, 0)
        terms = [jnp.where(direction != 0, flat * direction, 0), direction**2 * stiffness]
        if self.is_test:
            overlaps = each_row(data.directions, on_face)
            terms.append(jnp.where(free, on_axis * jnp.abs(self._flat(self.packed.vectors.x)), 0))
            terms.append(overlaps * (overlaps * jnp.abs(data.inverses)))
        curvature, scale, *others = together(flat.dtype, *(Total([term]) for term in terms))
        curvature = jnp.where(is_free | jnp.isfinite(curvature), curvature, 0)
        curvatures = jnp.where(axis, curvature, data.curvatures)
        least = jnp.where(self.point.scalars.examination.has_soft_couplings, RESOLVED * eps, FLAT)
        usable = (
            axis & is_free & ((curvature > least * eps * scale) | (curvature < -FLAT * eps * scale))
        )
        new = data._replace(
            directions=flattening.with_row(data.directions, at, direction),
            products=flattening.with_row(data.products, at, on_face),
            curvatures=curvatures,
            inverses=jnp.where(usable, 1 / curvatures, data.inverses),
            stiffness=stiffness,
        )
        new = _toward_axis(new, at + 1)
        if (old := data.for_test) is None:
            return new
        # Inexact products, as of a long sum in float32, leave a direction short of conjugate. Its
        # own product is small, and so shows more exactly what to take out. A difference does not.
        coupling, borrowed = others
        is_mixed = by_autodiff & (borrowed > MIXED * jnp.abs(curvature))
        repeats = is_mixed & (curvature > RESOLVED * eps**2 * scale) & (answers < at + REPEATS)
        weights = overlaps * data.inverses
        return new._replace(
            inverses=jnp.where(repeats, data.inverses, new.inverses),
            for_test=ForTest(
                jnp.where(axis, coupling, old.couplings),
                jnp.where(axis, is_mixed, old.is_mixed),
                jnp.where(repeats, at, at + 1),
            ),
            next_direction=jnp.where(
                repeats, direction - mix_rows(weights, data.directions), new.next_direction
            ),
            weights=jnp.where(repeats, data.weights + weights, new.weights),
        )

    def progress(self, data: Basis) -> tuple[Any, ...]:
        return (data.for_test.finished,) if data.for_test else ()

    def is_unfinished(self, scalars: Scalars, answers: Array, *progress: Any) -> Array:
        return (progress[0] if progress else answers) < flattening.size(self.packed.vectors.x)

    def model(self, measured: Measured) -> QuadraticModel:
        point, basis, free = self.point, measured.data, self._is_free()
        scalars, x, gradient = point.scalars, self._flat(point.x), self._gradient()
        dtype, eps = scalars.precision.dtype, scalars.precision.eps
        directions, stiffness, sizes = basis.directions, basis.stiffness, jnp.abs(basis.curvatures)
        slopes = each_row(directions, gradient)
        scales = jnp.maximum(each_row(directions**2, stiffness), sizes)
        xhx, stiffest, over_softest, steepness = together(
            dtype,
            Total([jnp.where(free, stiffness * x**2, 0)]),
            Largest([stiffness]),
            Largest([jnp.where(stiffness > 0, 1 / stiffness, 0)]),
            Total([jnp.where(stiffness > 0, gradient * (gradient / stiffness), 0)]),
        )
        own = jnp.where(basis.for_test.is_mixed, 0, sizes) if basis.for_test else sizes
        clear = own > CLEAR * eps * scales

        # A step along a flat direction whose slope is mere rounding would only carry x away.
        far = jnp.abs(slopes) * jnp.sqrt(scales) >= IDLE_STEP * sizes * jnp.sqrt(xhx)
        may_be_flat = free & clear & (sizes < self._error_in_x(steepness, xhx) * scales)
        is_idle = ((~clear & far) | may_be_flat) & (excess_slope(slopes, scales, scalars) == 0)
        pivots = jnp.where(is_idle, scales, jnp.maximum(sizes, FLATTEST * eps * scales))
        is_firm = sizes > FIRM * eps * scales
        is_resolved = basis.curvatures > RESOLVED * eps**2 * scales
        if self.is_test:
            least = WORTHWHILE * eps * jnp.abs(scalars.fun).astype(dtype) / scalars.line.unit
            is_promising = is_resolved & ((slopes * jax.lax.rsqrt(sizes)) ** 2 > 2 * least)
            pivots = jnp.where(is_promising, sizes, pivots)
            is_firm = is_firm | is_promising
        pivots = jnp.where(pivots > 0, pivots, _pivots_without_curvature(slopes, x, stiffest))
        gains = (slopes * jax.lax.rsqrt(pivots)) ** 2 / 2
        plan = self.settings.plan
        if plan.costly or (plan.windows and self.is_test):
            pivots += _damping(basis.curvatures, scales, free & clear) * scales
        roots = jax.lax.rsqrt(pivots)
        step = -mix_rows(slopes / pivots, directions)

        doubtful = own <= least_believed(scalars) * scales
        logarithms = jnp.where(is_resolved & (own > 0), jnp.log(sizes * scalars.line.unit), jnp.nan)
        sums = together(
            dtype,
            Total([gains]),
            Total([jnp.where(doubtful, worst_gain(slopes, scales, scalars), 0)]),
            Total([free & ~clear]),
            Total([jnp.where(free & ~clear, logarithms, 0)]),
            Total([jnp.where(basis.curvatures < -FIRM * eps * scales, gains, 0)]),
            Total([may_be_flat]),
            Total([scales + roots]),
        )
        if self.is_test:
            escape, negative = _way_off_saddle(basis, slopes, scales, free, self.packed.scalars)
            noise = COUPLED * eps * jnp.sqrt(scales)[:, None] * jnp.sqrt(stiffness)[None]
            is_left_out = is_resolved & (basis.inverses == 0)
            is_coupled = any_of(is_left_out[:, None] & (jnp.abs(basis.products) > noise))
        else:
            firmness = jnp.where(free & (scales > 0), sizes / scales, jnp.inf)
            across, will_do = self._across_valley(directions, pivots, firmness)
            step = escape = jnp.where(will_do, across, step)
            negative, is_coupled = 0 * xhx, xhx < 0

        def summarise(scalars: Scalars, tally: Any, found: tuple[Array, ...]) -> ModelScalars:
            xhx, over_softest, negative, is_coupled, *sums = found
            gain, hidden_gain, unclear, softness, concave_gain, suspects, checksum = sums
            is_cut_short = self.is_unfinished(scalars, tally.answers, *self.progress(basis))
            return ModelScalars(
                gain=gain,
                hidden_gain=hidden_gain,
                unsolved_gain=0 * xhx,
                concave_gain=concave_gain,
                negative_curvature=negative,
                escaping=is_time_to_escape(scalars, negative, gain, xhx),
                stiffness=jnp.where(over_softest > 0, 1 / over_softest, 0),
                is_singular=unclear > 0,
                may_be_singular=(suspects > 0) & (unclear == 0),
                softness=softness,
                is_searched=~is_coupled,
                complete=~is_cut_short & jnp.isfinite(checksum),
                has_factor=jnp.asarray(True),
            )

        found = (xhx, over_softest, negative, is_coupled, *sums)
        packed = self.packed.scalars.derive(summarise, measured.tally, found)
        summary = packed.open()
        entries = jnp.where(stiffness > 0, summary.stiffness / stiffness, 1)
        # A saddle's soft curvatures will not last a step, and would carry x far along a symmetry.
        roots = jnp.where(summary.escaping, jax.lax.rsqrt(pivots + scales), roots)
        for_test, rows = basis.for_test, roots * jax.lax.rsqrt(scalars.line.unit)
        return QuadraticModel(
            scalars=packed,
            direction=flattening.unflatten(jnp.where(summary.escaping, escape, step), point.x),
            firm_step=flattening.unflatten(
                -mix_rows(jnp.where(is_firm, slopes / pivots, 0), directions), point.x
            ),
            metric=Metric(stored(flattening.unflatten_sizes(entries, point.x), scalars.precision)),
            stiffnesses=flattening.unflatten_sizes(stiffness, point.x),
            couplings=flattening.unflatten_sizes(for_test.couplings, point.x) if for_test else [],
            factor=Factor(directions * rows[:, None], slopes * roots),
        )

    def _error_in_x(self, steepness: Array, xhx: Array) -> Array | float:
        """Relative, and generous. It curves a symmetry by as much, though not at the minimum."""
        if not self.is_test:
            return 0.0
        scalars = self.point.scalars
        size = xhx + jnp.abs(scalars.fun).astype(xhx.dtype) / scalars.line.unit
        return jnp.fmin(4 * jnp.sqrt(steepness / size), scalars.precision.eps**0.5)

    def _across_valley(
        self, directions: Array, pivots: Array, firmness: Array
    ) -> tuple[Array, Array]:
        """The step to the floor of the valley along the softest direction, and whether it will do.

        A long step down a curved valley ends off its floor, so it may never meet a gtol that the
        slope along the floor has long since met.
        """
        scalars, gradient = self.point.scalars, self._gradient()
        softest = _axis(len(pivots), jnp.argmin(firmness))
        valley = mix_rows(softest.astype(pivots.dtype), directions)
        valley /= greatest(jnp.abs(valley))

        def along(vector: Array) -> Array:
            return valley * (total(vector * valley) / total(valley**2))

        left = along(gradient)
        slopes = jnp.where(softest, 0, each_row(directions, gradient - left))
        step = -mix_rows(slopes / pivots, directions)
        met = self.settings.termination.is_met(2 * greatest(jnp.abs(left)) * scalars.line.unit)
        return step - along(step), met & (scalars.due == Due.MEASURE)

    def _flat(self, vector: Vector) -> Array:
        return flattening.flatten(vector, self.packed.scalars.dtype)

    def _gradient(self) -> Array:
        return self._flat(self.face.keep(self.packed.vectors.gradient))

    def _is_free(self) -> Array:
        x = self.packed.vectors.x
        if self.face.is_whole:
            return jnp.ones(flattening.size(x), bool)
        ones = [jnp.ones_like(leaf.real) for leaf in x]
        return flattening.flatten_sizes(self.face.keep(ones), x, self.packed.scalars.dtype) > 0


def _axis(n: int, index: Any) -> Array:
    return jnp.arange(n, dtype=jnp.int32) == jnp.asarray(index).astype(jnp.int32)


def _toward_axis(basis: Basis, index: Array) -> Basis:
    """With the next direction, which is that axis made conjugate to the earlier directions."""
    summed = 0 * basis.inverses
    direction = _axis(len(summed), index).astype(summed.dtype)
    for _ in range(2):  # the second pass takes out what rounding has left of the stiff ones
        weights = each_row(basis.products, direction) * basis.inverses
        direction, summed = direction - mix_rows(weights, basis.directions), summed + weights
    return basis._replace(next_direction=direction, weights=summed)


def _damping(curvatures: Array, scales: Array, known: Array) -> Array:
    """The most negative curvature, as a share of its scale, as in Levenberg and Marquardt's method.

    Where f is not convex, a smaller one will not last a step, and would make that step far too
    long. Secant updates mend such a factor in about n steps, which with many variables is too late.
    """
    return greatest(jnp.where(known & (curvatures < 0), -curvatures / scales, 0))


def _pivots_without_curvature(slopes: Array, x: Array, stiffest: Array) -> Array:
    """Such that the step in x_i is |x_i|."""
    typical = jnp.where(stiffest > 0, stiffest, 1)
    return jnp.where(slopes != 0, jnp.abs(slopes) / jnp.where(x != 0, jnp.abs(x), 1), typical)


def _way_off_saddle(
    basis: Basis, slopes: Array, scales: Array, free: Array, packed: PackedScalars
) -> tuple[Array, Array]:
    """A direction of clearly negative curvature, and that curvature; or 0."""
    curvatures, n, eps = basis.curvatures, len(free), packed.open().precision.eps
    negative = free & (curvatures < -CLEAR * eps * scales)
    # The directions are conjugate, so all that curve down can be taken at once.
    weights = jnp.where(negative, jnp.where(slopes > 0, -1, 1) * jax.lax.rsqrt(-curvatures), 0)

    # A flat direction may be coupled with an axis, as in x y at 0, more than a convex f allows.
    # Then a mix of the two curves down, though no conjugate direction need show it.
    bounds = jnp.abs(curvatures) + CLEAR * eps * scales
    allowed = 2 * jnp.sqrt(bounds)[:, None] * jnp.sqrt(basis.stiffness)[None]
    ratios = jnp.where(jnp.abs(basis.products) > allowed, jnp.abs(basis.products) / allowed, 0)
    row = _axis(n, jnp.argmax(jnp.max(ratios, axis=1)))
    couplings, ratios = (
        total(matrix, axis=0, where=row[:, None]) for matrix in (basis.products, ratios)
    )
    column = _axis(n, jnp.argmax(ratios))
    picks = ((row, scales), (row, bounds), (column, couplings), (column, basis.stiffness))
    picked = (Total([jnp.where(*pick, 0)]) for pick in picks)
    found = together(packed.dtype, Total([negative]), Largest([ratios]), *picked)

    def choose(scalars: Scalars, found: list[Array]) -> tuple[Array, Array, Array]:
        count, ratio, own, bound, coupling, other = found
        share = jnp.where(own > 0, jnp.sqrt(own / other), jnp.nan)
        share = jnp.fmin(jnp.abs(coupling) / other, share)
        share = jnp.where(share < jnp.inf, share, 1)
        curvature = bound + share * (share * other - 2 * jnp.abs(coupling))
        mixed = (ratio > 0) & (curvature < 0) & ((count == 0) | (scalars.examination.escapes > 0))
        return mixed, jnp.sign(coupling) * share, jnp.where(mixed, curvature, -count)

    mixed, share, curvature = packed.derive(choose, found).open()
    direction = mix_rows(jnp.where(mixed, row.astype(weights.dtype), weights), basis.directions)
    return direction - jnp.where(mixed & column, share, 0), curvature
