"""Judges a point by its model: whether it is a minimum, and whether to give up."""

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.reduce import total
from scg_jax._core.status import Status
from scg_jax._solver.curvature.model import MAX_ESCAPES, SLOPE_ROUNDINGS, QuadraticModel
from scg_jax._solver.iterate import Due, ExaminationRecord, Iterate, Scalars, first_true
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise

MAX_STALLS = 3  # stalls in a row without progress
PROGRESS = 1e-4  # the least share of the promised gain that f must fall by
CAUTION = 4  # the noise level is an upper bound, so a hidden gain must stay this far below it
POLISHED = 32  # roundings of x: a Newton step this short is not worth taking
NOISY_STEP = 1e-3  # relative: how near a minimum a noisy objective must have come
NOISY_GAIN = 1e-6  # the same, relative to f


def judge(
    point: Iterate, model: QuadraticModel, face: Face, settings: Settings, confirmed: Array
) -> tuple[Array, ExaminationRecord]:
    """The status, and what the next examination should know."""
    scalars, has_gtol = point.scalars, criteria.has_gtol(settings)
    unit, before = scalars.line.unit, scalars.examination
    xhx = jnp.where(model.complete, model.xhx(face.keep(point.x)) * unit, before.xhx)
    level, gain = noise.at_minimum(scalars, xhx), model.gain * unit
    hidden = _hidden_gain(scalars, model)
    gradient_is_noise = _is_gradient_noise(scalars, model, xhx)
    stalled = (scalars.due == Due.STALLED) | (
        gradient_is_noise & has_gtol
    )  # else it would wait for maxiter
    fallen = _drop(scalars) > level / CAUTION**2  # by more than its likely noise
    found = _track_progress(scalars, model, settings, stalled, fallen, level)
    stiffness = jnp.where(model.complete, model.stiffness * unit, before.stiffness)
    found = found._replace(xhx=xhx, stiffness=stiffness)

    tried = found.escapes >= MAX_ESCAPES
    convex = model.complete & ((model.bend == 0) | (tried & ~model.escaping))
    spent = gain + hidden <= level
    # Polishing may drift along a symmetry and stir up the gradient, but it finds no lower f.
    held = before.passed & ~fallen
    vanished = _has_vanished(point)
    passed = convex & ((spent & (gradient_is_noise | held)) | vanished)
    # With a gtol the solve waits longer: the user wants that gtol, if luck can reach it.
    hopeless = found.stalls >= MAX_STALLS + has_gtol
    near = convex & (hidden <= level) & _is_near(point, model, xhx)
    if has_gtol:
        ended, success = hopeless & (spent & convex | near), Status.PRECISION_LIMIT
    else:
        share = scalars.precision.roundings(POLISHED)
        polished = _is_step_short(point, model, share, share**2 / 16 * xhx)
        # Two passes are not enough, as a solve that creeps down a valley has them too.
        settled = held | (before.passed & (stalled | vanished))
        ended = confirmed | (passed & (polished | settled)) | (hopeless & near)
        success = Status.CONVERGED
    cases = [
        ((ended | hopeless) & _has_run_away(point), Status.UNBOUNDED),
        (ended, success),
        (hopeless, Status.LINE_SEARCH_FAILED),
    ]
    undetermined = jnp.where(confirmed, before.undetermined, model.undetermined)
    found = found._replace(passed=passed & (not has_gtol), undetermined=undetermined)
    return first_true(cases, Status.RUNNING), found


def is_confirmed(scalars: Scalars, settings: Settings) -> Array:
    """Whether a point that passed has been polished until it stalled, and has hardly moved.

    It then needs no second measurement.
    """
    before, precision = scalars.examination, scalars.precision
    if criteria.has_gtol(settings):
        return jnp.asarray(False)
    moved = (scalars.monitor.size - before.size) / precision.size**0.5
    still = (moved <= precision.eps ** (1 / 3) * before.size) & (scalars.due == Due.STALLED)
    level = noise.at_minimum(scalars, before.xhx)
    return before.passed & still & (jnp.abs(_drop(scalars)) <= 2 * level)


def _hidden_gain(scalars: Scalars, model: QuadraticModel) -> Array:
    """An f that has fallen to within its noise of 0 is taken to end there, as a misfit does."""
    hidden, size = CAUTION * model.hidden_gain * scalars.line.unit, jnp.abs(scalars.fun)
    size = size.astype(hidden.dtype)
    is_slight = size < NOISY_STEP * scalars.monitor.start_fun
    return jnp.where(is_slight, jnp.minimum(hidden, size / CAUTION), hidden)


def _drop(scalars: Scalars) -> Array:
    """How much lower f is than at any earlier examination."""
    return scalars.examination.fun - scalars.fun.astype(scalars.precision.dtype)


def _track_progress(
    scalars: Scalars,
    model: QuadraticModel,
    settings: Settings,
    stalled: Array,
    fallen: Array,
    level: Array,
) -> ExaminationRecord:
    before, fun = scalars.examination, scalars.fun.astype(scalars.precision.dtype)
    gain, hidden = model.gain * scalars.line.unit, _hidden_gain(scalars, model)
    drop = _drop(scalars)
    progress = fallen & (drop > PROGRESS * jnp.fmin(gain, before.gain))
    progress |= model.complete & (gain < before.gain / 16)  # where f is too coarse to show it
    cut_short = criteria.is_out_of_evaluations(
        settings, scalars.nfev + model.work.gradients, reserve=1
    )
    stalls = stalled & ~model.escaping & jnp.logical_not(cut_short)
    # A valley shows as a solve that stalls with a slope along a direction that seems flat.
    in_valley = stalled & model.complete & (hidden > level) & (gain <= 64 * level)
    valley_end = fun - jnp.minimum(hidden, jnp.abs(fun) / 2)
    return before._replace(
        fun=jnp.where(progress, fun, jnp.minimum(fun, before.fun)),
        gain=jnp.where(progress, gain, before.gain),
        valley_end=jnp.where(in_valley, valley_end, before.valley_end),
        nit=scalars.nit,
        stalls=jnp.where(progress, 0, before.stalls + stalls.astype(jnp.int32)),
        escapes=jnp.where(drop > level, 0, before.escapes) + model.escaping.astype(jnp.int32),
    )


def _is_gradient_noise(scalars: Scalars, model: QuadraticModel, xhx: Array) -> Array:
    """Whether rounding explains the slope along the Newton step.

    The gradient still shows the way when f has long since become too coarse to.
    """
    precision, unit = scalars.precision, scalars.line.unit
    size = jnp.abs(scalars.fun).astype(precision.dtype)
    terms = jnp.sqrt(size) * jnp.sqrt(model.xhx(model.direction) * unit)
    rounding = 4 * noise.least_gain(scalars, xhx) + SLOPE_ROUNDINGS / 2 * precision.eps * terms
    return model.gain * unit <= rounding + precision.tiny


def _is_near(point: Iterate, model: QuadraticModel, xhx: Array) -> Array:
    """Searches fail this near a minimum if f is noisier than its dtype, or g is a little off."""
    scalars = point.scalars
    fun = scalars.fun.astype(scalars.precision.dtype)
    scale = jnp.minimum(
        jnp.abs(fun), scalars.monitor.start_fun - fun
    )  # a constant in f is no scale
    slight = model.gain * scalars.line.unit <= NOISY_GAIN * scale
    return slight | _is_step_short(point, model, NOISY_STEP, NOISY_STEP**4 * xhx)


def _is_step_short(point: Iterate, model: QuadraticModel, share: float, floor: Array) -> Array:
    """Whether the Newton step is within `share` of each variable, or slight for those near 0."""
    rest = [
        jnp.where(jnp.abs(step) <= share * jnp.abs(leaf), 0, step)
        for step, leaf in zip(model.direction, point.x, strict=True)
    ]
    return (model.xhx(rest) * point.scalars.line.unit <= floor) & (model.gain < jnp.inf)


def _has_vanished(point: Iterate) -> Array:
    """Whether x and f have both all but reached 0, where rounding would never stop them."""
    scalars, precision = point.scalars, point.scalars.precision
    x_size = vectors.max_abs(point.x, precision.dtype)
    collapsed = x_size <= precision.eps ** (1 / 3) * scalars.monitor.start_size
    return collapsed & noise.has_vanished(scalars, scalars.monitor.start_fun)


def _has_run_away(point: Iterate) -> Array:
    """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
    scalars = point.scalars
    monitor, dtype = scalars.monitor, scalars.precision.dtype
    fun, x_size = scalars.fun.astype(dtype), vectors.max_abs(point.x, dtype)
    terms = [
        total(jnp.abs(g * x)).astype(dtype) for g, x in zip(point.gradient, point.x, strict=True)
    ]
    grown = x_size * scalars.precision.eps**0.5 > jnp.maximum(monitor.start_size, 1)
    steep = sum(terms) * scalars.line.unit >= 0.5 * (monitor.start_fun - fun)
    return grown & steep & (fun < -jnp.abs(monitor.start_fun))
