"""Measures the whole Hessian, as the curvatures along n conjugate directions.

Direction k moves variable k by 1, and the earlier variables to where they are best for that. Each
product is taken along the direction itself, not along an axis, so a soft curvature is not the
difference of stiff ones, and float32 resolves it to a condition number well beyond 1 / eps. No
step depends on the units of x, and no library is called, so a small solve stays one kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, shards
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import any_of, greatest, least, total
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature.metric import Metric, stored
from scg_jax._solver.curvature.model import (
    CLEAR,
    FLATTEST,
    QuadraticModel,
    excess_slope,
    is_time_to_escape,
    least_believed,
    worst_gain,
)
from scg_jax._solver.curvature.products import Hessian, WorkCounts
from scg_jax._solver.iterate import Due, Factor, Iterate, Scalars
from scg_jax._solver.region import Face
from scg_jax._solver.stopping import criteria

FLAT = 0.25  # roundings; dividing by a smaller curvature would only spread its error
IDLE_STEP = 0.02  # relative to x: the longest step that a slope within its noise may call for


class _Basis(NamedTuple):
    directions: Array  # a row for each
    products: Array  # the Hessian times each
    curvatures: Array
    inverses: Array  # of the curvatures; 0 for a direction that later ones leave alone
    stiffness: Array  # |H_ii|
    done: Array
    work: WorkCounts


def measure(hessian: Hessian, face: Face, wanted: Array) -> QuadraticModel:
    point, scalars = hessian.point, hessian.point.scalars
    dtype, eps, unit = scalars.precision.dtype, scalars.precision.eps, scalars.line.unit
    gradient = flattening.flatten(face.keep(point.gradient), dtype)
    free = _is_free(face, point.x, dtype)
    basis = _conjugate(hessian, gradient, free, wanted)
    directions, curvatures, stiffness = basis.directions, basis.curvatures, basis.stiffness

    slopes, sizes = each_row(directions, gradient), jnp.abs(curvatures)
    scales = jnp.maximum(each_row(directions**2, stiffness), sizes)
    xhx = total(stiffness * flattening.flatten(point.x, dtype) ** 2, where=free)
    clear = sizes > CLEAR * eps * scales

    # A step along a flat direction whose slope is mere rounding would only carry x away.
    excess = excess_slope(slopes, scales, scalars)
    far = jnp.abs(slopes) * jnp.sqrt(scales) >= IDLE_STEP * sizes * jnp.sqrt(xhx)
    stagnation = ~clear & (excess == 0) & far
    pivots = jnp.where(stagnation, scales, jnp.maximum(sizes, FLATTEST * eps * scales))
    pivots = jnp.where(pivots > 0, pivots, _fallback_pivots(slopes, point, stiffness))
    roots = jax.lax.rsqrt(pivots)
    step = -mix_rows(slopes / pivots, directions)

    doubtful = sizes <= least_believed(scalars) * scales
    hidden = total(worst_gain(slopes, scales, scalars), where=doubtful)
    gain = total((slopes * roots) ** 2) / 2

    bend, escaping = jnp.zeros_like(gain), jnp.asarray(False)
    if criteria.has_gtol(hessian.settings):  # then a saddle is an answer
        firmness = jnp.where(free & (scales > 0), sizes / scales, jnp.inf)
        across, will_do = _across_valley(hessian, gradient, directions, pivots, firmness)
        step = jnp.where(will_do, across, step)
    else:
        escape, bend = _way_off_saddle(basis, slopes, scales, free, scalars)
        escaping = is_time_to_escape(scalars, bend, gain, xhx)
        step = jnp.where(escaping, escape, step)
    softest = least(stiffness, where=stiffness > 0)
    softest = jnp.where(softest < jnp.inf, softest, 0)
    entries = jnp.where(stiffness > 0, softest / stiffness, 1)
    return QuadraticModel(
        gain=gain,
        hidden_gain=hidden,
        direction=flattening.unflatten(step, point.x),
        bend=bend,
        escaping=escaping,
        metric=Metric(stored(flattening.unflatten_sizes(entries, point.x), scalars.precision)),
        stiffness=softest,
        undetermined=any_of(free & ~clear),
        complete=(basis.done == len(free)) & jnp.isfinite(total(scales + roots)),
        work=basis.work,
        factor=Factor(directions * (roots * jax.lax.rsqrt(unit))[:, None], slopes * roots),
        has_factor=True,
    )


def _across_valley(
    hessian: Hessian, gradient: Array, directions: Array, pivots: Array, firmness: Array
) -> tuple[Array, Array]:
    """The step to the floor of the valley along the softest direction, and whether that will do.

    A long step down a curved valley ends off its floor, so it may never meet a gtol that the
    slope along the floor has long since met.
    """
    scalars, softest = hessian.point.scalars, jnp.arange(len(pivots)) == jnp.argmin(firmness)
    valley = mix_rows(softest.astype(pivots.dtype), directions)
    valley /= greatest(jnp.abs(valley))

    def along(vector: Array) -> Array:
        return valley * (total(vector * valley) / total(valley**2))

    left = along(gradient)
    slopes = jnp.where(softest, 0, each_row(directions, gradient - left))
    step = -mix_rows(slopes / pivots, directions)
    largest = greatest(jnp.abs(left)) * scalars.line.unit
    met = largest <= criteria.tolerance(scalars, hessian.settings) / 2
    return step - along(step), met & (scalars.due == Due.MEASURE)


def _is_free(face: Face, x: Vector, dtype: Any) -> Array:
    if face.is_whole:
        return jnp.ones(flattening.size(x), bool)
    ones = [jnp.ones_like(leaf.real) for leaf in x]
    return flattening.flatten_sizes(face.keep(ones), x, dtype) > 0


def _conjugate(hessian: Hessian, gradient: Array, free: Array, wanted: Array) -> _Basis:
    """Gram-Schmidt on the axes, in the inner product of H. A held variable keeps its own axis."""
    x, precision, n = hessian.point.x, hessian.point.scalars.precision, len(gradient)

    metric = hessian.point.metric
    entries = metric.diagonal or [jnp.ones_like(leaf, precision.dtype) for leaf in x]
    roots = jnp.sqrt(flattening.flatten_sizes(entries, x, precision.dtype))
    sizes = jnp.abs(flattening.flatten(x, precision.dtype)) / roots
    # A variable near 0 has no size of its own.
    sizes = jnp.where(greatest(sizes) > 0, sizes + precision.eps**0.5 * greatest(sizes), 1)

    def reach(direction: Array) -> Array:
        return total(sizes * jnp.abs(direction) / roots) / total((direction / roots) ** 2)

    def extend(basis: _Basis) -> _Basis:
        axis = jnp.arange(n, dtype=jnp.int32) == basis.done
        is_free = any_of(axis & free)

        def project(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            direction, summed = carry
            weights = each_row(basis.products, direction) * basis.inverses
            return direction - mix_rows(weights, basis.directions), summed + weights

        # The second pass takes out what rounding has left of the stiff directions.
        zero = 0 * gradient
        direction, weights = shards.fori_loop(0, 2, project, (jnp.where(axis, 1, zero), zero))
        vector = flattening.unflatten(direction, x)
        found, work = hessian.times(vector, reach(direction), basis.work, keep_going(basis))
        product = flattening.flatten(found, precision.dtype)
        curvature = total(product * direction, where=direction != 0)
        curvature = jnp.where(is_free | jnp.isfinite(curvature), curvature, 0)
        on_axis = jnp.abs(product + mix_rows(weights, basis.products))  # H times the axis
        on_axis = jnp.where(is_free | jnp.isfinite(on_axis), on_axis, 0)
        stiffness = jnp.where(axis, on_axis, basis.stiffness)
        usable = jnp.abs(curvature) > FLAT * precision.eps * total(direction**2 * stiffness)

        return _Basis(
            directions=flattening.with_row(basis.directions, basis.done, direction),
            products=flattening.with_row(
                basis.products, basis.done, jnp.where(is_free & free, product, 0)
            ),
            curvatures=jnp.where(axis, curvature, basis.curvatures),
            inverses=jnp.where(axis & usable & is_free, 1 / curvature, basis.inverses),
            stiffness=stiffness,
            done=basis.done + 1,
            work=work,
        )

    def keep_going(basis: _Basis) -> Array:
        return wanted & (basis.done < n) & hessian.can_afford(basis.work)

    zeros, work = jnp.zeros_like(gradient), hessian.no_work()
    matrix = jnp.broadcast_to(zeros, (n, n))
    first = _Basis(matrix, matrix, zeros, zeros, zeros, 0 * work.products, work)
    return shards.while_loop(keep_going, extend, first)


def _fallback_pivots(slopes: Array, point: Iterate, stiffness: Array) -> Array:
    """Pivots for variables without any curvature, such that the step in x_i is |x_i|."""
    sizes = jnp.abs(flattening.flatten(point.x, slopes.dtype))
    typical = jnp.where(greatest(stiffness) > 0, greatest(stiffness), 1)
    return jnp.where(slopes != 0, jnp.abs(slopes) / jnp.where(sizes > 0, sizes, 1), typical)


def _way_off_saddle(
    basis: _Basis, slopes: Array, scales: Array, free: Array, scalars: Scalars
) -> tuple[Array, Array]:
    """A direction of clearly negative curvature, and that curvature; or 0."""
    curvatures, n, eps = basis.curvatures, len(free), scalars.precision.eps
    negative = free & (curvatures < -CLEAR * eps * scales)
    # The directions are conjugate, so all that bend down can be taken at once.
    weights = jnp.where(negative, jnp.where(slopes > 0, -1, 1) * jax.lax.rsqrt(-curvatures), 0)

    direction = mix_rows(weights, basis.directions)
    bend = -total(negative.astype(scales.dtype))

    # A flat direction may be coupled with an axis, as in x y at 0, more than a convex f allows.
    # Then a mix of the two bends down, though no conjugate direction need show it.
    bounds = jnp.abs(curvatures) + CLEAR * eps * scales
    allowed = 2 * jnp.sqrt(bounds)[:, None] * jnp.sqrt(basis.stiffness)[None]
    ratios = jnp.where(jnp.abs(basis.products) > allowed, jnp.abs(basis.products) / allowed, 0)
    row, column = jnp.divmod(jnp.argmax(ratios).astype(jnp.int32), n)
    in_row, in_column = (jnp.arange(n, dtype=jnp.int32) == index for index in (row, column))
    coupling = total(basis.products, where=in_row[:, None] & in_column[None])
    own, bound = (total(values, where=in_row) for values in (scales, bounds))
    other = total(basis.stiffness, where=in_column)
    share = jnp.fmin(jnp.abs(coupling) / other, jnp.where(own > 0, jnp.sqrt(own / other), jnp.nan))
    share = jnp.where(share < jnp.inf, share, 1)
    mix = mix_rows(in_row.astype(share.dtype), basis.directions)
    mix -= jnp.where(in_column, jnp.sign(coupling) * share, 0)
    mix_bend = bound + share * (share * other - 2 * jnp.abs(coupling))

    has_mix = (greatest(ratios) > 0) & (mix_bend < 0)
    mixed = has_mix & ((bend == 0) | (scalars.examination.escapes > 0))
    return jnp.where(mixed, mix, direction), jnp.where(mixed, mix_bend, bend)
