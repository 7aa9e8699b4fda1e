"""The preconditioner of a sum of squares: (J'J + w S^2)^-1, as Levenberg and Marquardt damp it.

The Jacobian is taken afresh while it is the better guide: while f falls fast, or is far from
quadratic. In between, secant updates of the factor learn what J'J leaves out of the Hessian, so a
fit with large residuals converges as quickly as any other.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, vectors
from scg_jax._core.branch import update_if
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import ROW, any_of, greatest, total
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Product, Total, Vector
from scg_jax._solver.curvature import damped
from scg_jax._solver.curvature.metric import Metric, stored
from scg_jax._solver.iterate import (
    Damping,
    DampingScales,
    Due,
    Factor,
    Iterate,
    LearnedPreconditioner,
    PackedIterate,
    Scalars,
    first_true,
)
from scg_jax._solver.region import Face
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise

FIRST_WEIGHT = 1e-2
MOST_RELIEF = 10.0  # that one step divides the weight by
CAUTION = 0.3  # of the weight that would have made a shortened step the whole one
AFTER_FAILURE = 100.0
MEMORY = 0.7  # of a column's length, that the next Jacobian keeps
FAST = 0.2  # the share of f lost in a step, as Fletcher and Xu judge residuals to be small
BENT = 0.03  # the paper's mu over s'y, from which f is far from quadratic
HELD_BACK = 0.3  # -d log|S h| / d log w, from which the weight decides the step


def blank_scales(x: Vector, dtype: jnp.dtype) -> DampingScales:
    zeros = jnp.zeros(flattening.size(x), dtype)
    return DampingScales(zeros, zeros, zeros > 0)


def no_damping(dtype: jnp.dtype) -> Damping:
    zero = jnp.zeros((), dtype)
    return Damping(zero + FIRST_WEIGHT, zero + 1, zero + jnp.inf, zero > 0, zero, zero > 0)


class _Plan(NamedTuple):
    is_due: Array
    weight: Array


class _Aim(NamedTuple):
    """The products that go with the direction -h. All are 0 unless the Jacobian was taken."""

    gh: Array
    hh: Array
    gg: Array
    size: Array  # max|x|, in the metric like the last two
    curvature: Array  # g'h / |S h|^2
    xhx: Array
    is_held_back: Array
    is_root: Array


_Changing = tuple[Vector, LearnedPreconditioner, _Aim]


def refresh(packed: PackedIterate, face: Face, wanted: Array, settings: Settings) -> PackedIterate:
    """Take the Jacobian if the last step calls for it, and aim along the damped step."""
    point, dtype = packed.open(), packed.scalars.dtype
    assert point.learned is not None and point.learned.scales is not None
    ones = [jnp.ones_like(leaf.real) for leaf in point.x]
    free = flattening.flatten_sizes(face.only(ones), point.x, dtype) > 0
    is_new_face = not face.is_whole and any_of(free != point.learned.scales.free)

    def decide(scalars: Scalars, wanted: Array, is_new_face: Array) -> _Plan:
        return _Plan(wanted & _is_due(scalars, is_new_face, settings), _next_weight(scalars))

    plan = packed.scalars.derive(decide, wanted, is_new_face)

    def take(old: _Changing) -> _Changing:
        new = _damped(point._replace(learned=old[1]), face, free, plan.open().weight, settings)
        return vectors.select(plan.open().is_due, vectors.select(_is_usable(new[2]), new, old), old)

    def conclude(scalars: Scalars, plan: _Plan, aim: _Aim) -> Scalars:
        scalars = _aimed(scalars, plan, aim)
        return _examined_if_idle(scalars, settings) if settings.tests_curvature else scalars

    zero = 0 * plan.open().weight  # on an Explicit mesh, vmap cannot batch a constant
    blank = _Aim(zero, zero, zero, zero, zero, zero, zero > 0, zero > 0)
    changing = point.direction, point.learned, blank
    direction, learned, aim = update_if(plan.open().is_due, take, changing)
    point = point._replace(direction=direction, learned=learned)
    return PackedIterate.of(point, packed.scalars.updated(conclude, plan, aim, when=wanted))


def _is_usable(aim: _Aim) -> Array:
    is_finite = aim.hh + aim.gg + aim.curvature + aim.xhx < jnp.inf
    return (aim.gh > 0) & (aim.curvature > 0) & is_finite


def _is_due(scalars: Scalars, is_new_face: Array, settings: Settings) -> Array:
    step, last = scalars.step, scalars.damping
    assert last is not None
    drop = last.fun - scalars.fun.astype(last.fun.dtype)
    is_poor = (drop >= FAST * last.fun) | (jnp.abs(step.mu) >= BENT * step.sy)
    is_poor |= (last.is_held_back & (step.alpha >= 1)) | (not settings.plan.keeps_damped_factor)
    is_due = jnp.where(drop > noise.level(scalars), is_poor, last.is_held_back)
    # Small residuals round coarsely. Steps there teach noise, while J'J is all but exact.
    is_coarse = noise.from_xhx(scalars, last.xhx) > noise.of_f_alone(scalars)
    is_due |= (drop <= noise.level(scalars)) & is_coarse & (step.alpha != 1)
    is_due |= is_new_face | (step.phase != Phase.ACCEPTED)
    is_due &= criteria.is_paused(scalars) & (scalars.due == Due.NOTHING)
    return is_due & ~scalars.needs_evaluation & criteria.can_measure(scalars, settings, 1)


def _next_weight(scalars: Scalars) -> Array:
    """After a whole step it follows Nielsen's rule, from the share of the promised drop."""
    last, step = scalars.damping, scalars.step
    assert last is not None
    alpha, phase, promised = step.alpha, step.phase, -step.old_slope
    kept = (2 * promised + step.mu - step.sy) / (promised * (1 + last.weight / last.curvature))
    relief = jnp.fmax(1 - (2 * kept - 1) ** 3, 1 / MOST_RELIEF)
    shortened = last.weight + CAUTION * last.curvature * (1 / alpha - 1)
    weight = jnp.where(alpha < 1, shortened, last.weight * relief)
    weight = jnp.where(phase == Phase.ACCEPTED, weight, AFTER_FAILURE * last.weight)
    weight = jnp.clip(weight, scalars.precision.eps**2, 1 / scalars.precision.eps)
    return jnp.where(last.is_fresh & (phase != Phase.STARTED), weight, last.weight)


def _damped(
    point: Iterate, face: Face, free: Array, weight: Array, settings: Settings
) -> _Changing:
    scalars, learned, dtype = point.scalars, point.learned, weight.dtype
    assert learned is not None and learned.scales is not None and settings.linearize is not None
    # XLA would lift work that does not depend on what a loop carries out of it.
    x = vectors.select(learned.scales.columns[0] < 0, point.direction, point.x)
    residuals, columns = (part.astype(dtype) for part in settings.linearize(x))
    columns = columns if face.is_whole else jnp.where(free[:, None], columns, 0)
    lengths, sizes = _lengths(columns), jnp.abs(flattening.flatten(x, dtype))
    is_root = jnp.asarray(False)
    if settings.plan.ends_at_root and settings.tests_curvature:
        is_root = _is_one_of_many_roots(scalars, residuals, columns, sizes, free)
    old = learned.scales
    longest = jnp.maximum(MEMORY * old.columns, lengths)
    scales = DampingScales(longest, jnp.maximum(old.sizes, sizes), free)
    over_scale = _over_scale(scales, scalars.fun.astype(dtype), len(columns) > len(residuals))
    columns *= over_scale[:, None]

    gradient, unit = face.keep(point.gradient), scalars.line.unit
    slopes = unit * (over_scale * flattening.flatten(gradient, dtype))
    step, slack, matrix = damped.solve(columns, residuals, slopes, weight)
    if settings.plan.keeps_damped_factor:
        factor = Factor(matrix * over_scale[None], each_row(matrix, slopes) * jax.lax.rsqrt(unit))
        learned = learned._replace(factor=factor)
    h = face.admit(flattening.unflatten(over_scale * step, x))
    entries = flattening.unflatten_sizes((over_scale / greatest(over_scale)) ** 2, x)
    learned = learned._replace(diagonal=stored(entries, scalars.precision), scales=scales)
    metric = Metric(learned.diagonal)
    gh, hh, gg, size, length, xhx = vectors.together(
        dtype,
        Product(gradient, h),
        Product(h, metric.over_diagonal(h)),
        Product(gradient, metric.times_diagonal(gradient)),
        Largest(metric.over_root(x)),
        Total([step**2]),
        Total([(lengths * sizes) ** 2]),
        up_to=ROW,
    )
    is_held_back = (slack > HELD_BACK * length) & (gh * unit > noise.in_slope(scalars, length))
    aim = _Aim(gh, hh, gg, size, gh * unit / length, xhx, is_held_back, is_root)
    return [-leaf for leaf in h], learned, aim


def _over_scale(scales: DampingScales, fun: Array, is_wide: bool) -> Array:
    """1 / S. The columns alone would let a variable that hardly matters yet leap onto a plateau.

    So no variable may cheaply move by much more than its own size. With variables to spare, as in a
    network, those that hardly matter need not move at all.
    """
    if is_wide:
        least = _lengths(scales.columns[None]) / len(scales.columns) ** 0.5
    else:
        by_size = jnp.sqrt(2 * jnp.abs(fun)) / scales.sizes
        least = jnp.where(by_size < jnp.inf, by_size, 0)
    scale = jnp.hypot(scales.columns, least)
    return 1 / jnp.where(scale > 0, scale, greatest(scale))


def _lengths(rows: Array) -> Array:
    """Their squares would overflow in float32 for a variable with a unit of 1e-19."""
    peaks = jnp.max(jnp.abs(rows), axis=1, initial=jnp.finfo(rows.dtype).tiny)
    return peaks * jnp.sqrt(total((rows * (1 / peaks)[:, None]) ** 2, axis=1))


def _is_one_of_many_roots(
    scalars: Scalars, residuals: Array, columns: Array, sizes: Array, free: Array
) -> Array:
    """Whether rounding x explains every residual, as in Oettli and Prager's test.

    No point is lower, which a Hessian that is mostly 0 could not show. Beside a pole, rounding
    explains any residual, but f has not fallen.
    """
    eps = scalars.precision.eps
    rounding = noise.X_ROUNDINGS * eps * mix_rows(sizes, jnp.abs(columns))
    has_fallen = scalars.fun.astype(sizes.dtype) <= eps**0.5 * scalars.monitor.start_fun
    is_wide = jnp.sum(free) > len(residuals)
    return is_wide & has_fallen & jnp.all((jnp.abs(residuals) <= rounding) & (rounding < jnp.inf))


def _aimed(scalars: Scalars, plan: _Plan, aim: _Aim) -> Scalars:
    is_fresh, count = _is_usable(aim), plan.is_due.astype(scalars.nfev.dtype)
    line = scalars.line._replace(
        slope=-aim.gh, gg=aim.gg, dd=aim.hh, guess=jnp.ones_like(aim.gh), quadratic_run=0 * count
    )
    monitor = scalars.monitor._replace(size=aim.size, record_norm=jnp.sqrt(aim.gg) * line.unit)
    step = scalars.step._replace(theta=jnp.ones_like(aim.gh), beta=jnp.zeros_like(aim.gh))
    aimed = dataclasses.replace(scalars, line=line, monitor=monitor, step=step)
    scalars = vectors.select(is_fresh, aimed, scalars)
    # A step of 1 is nearly always right, so a probe would be wasted.
    has_no_probe = is_fresh | (scalars.line.guess == 1)
    assert scalars.damping is not None
    fun, xhx = scalars.fun.astype(aim.gh.dtype), jnp.where(is_fresh, aim.xhx, scalars.damping.xhx)
    is_interrupted = scalars.damping.is_held_back & (scalars.due != Due.NOTHING)
    return dataclasses.replace(
        scalars,
        status=first_true([(aim.is_root, Status.CONVERGED)], scalars.status),
        undetermined=scalars.undetermined | aim.is_root,
        nfev=scalars.nfev + count,
        njev=scalars.njev + count,
        line=scalars.line._replace(
            signal_to_noise=jnp.where(has_no_probe, 0, scalars.line.signal_to_noise)
        ),
        damping=Damping(
            plan.weight, aim.curvature, fun, is_fresh, xhx, aim.is_held_back | is_interrupted
        ),
    )


def _examined_if_idle(scalars: Scalars, settings: Settings) -> Scalars:
    """A step whose slope is noise need not be taken to show that the solve has stalled."""
    is_idle = (scalars.line.guess == 1) & noise.is_slope_noise(scalars, scalars.line.slope)
    is_idle &= (scalars.status == Status.RUNNING) & (scalars.due == Due.NOTHING)
    is_idle &= ~scalars.needs_evaluation & ~scalars.examination.is_final
    is_idle &= criteria.can_measure(scalars, settings, 0)
    return dataclasses.replace(scalars, due=first_true([(is_idle, Due.STALLED)], scalars.due))
