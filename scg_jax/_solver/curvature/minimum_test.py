"""Judges a point by its model: whether it is a minimum, and whether to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Product, Total, Vector
from scg_jax._solver.curvature.model import MAX_ESCAPES, ModelScalars, QuadraticModel
from scg_jax._solver.iterate import Due, ExaminationRecord, Iterate, Scalars, first_true
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise
from scg_jax._solver.stopping.termination import Findings

PROGRESS = 1e-4  # the least share of the promised gain that f must fall by
CAUTION = 4  # the noise level is an upper bound, so a hidden gain must stay this far below it
POLISHED = 32  # roundings of x: a Newton step this short is not worth taking
NOISY_STEP = 1e-3  # relative: how near a minimum a noisy objective must have come
NOISY_GAIN = 1e-6  # the same, relative to f


class Sizes(NamedTuple):
    """The first four are squared lengths in the model's metric."""

    x: Array
    step: Array
    step_beyond_polish: Array  # of the variables that it moves by more than POLISHED roundings
    step_beyond_noise: Array  # and by more than NOISY_STEP
    largest_x: Array
    sensitivity: Array  # the sum of |g x|


def sizes_at(point: Iterate, model: QuadraticModel, face: Face) -> Sizes:
    precision = point.scalars.precision

    def beyond(share: float) -> Vector:
        pairs = zip(model.direction, point.x, strict=True)
        return [jnp.where(jnp.abs(step) <= share * jnp.abs(x), 0, step) for step, x in pairs]

    steps = (model.direction, beyond(precision.roundings(POLISHED)), beyond(NOISY_STEP))
    lengths = (Product(s, model.metric.over_diagonal(s)) for s in (face.keep(point.x), *steps))
    terms = [jnp.abs(g * x) for g, x in zip(point.gradient, point.x, strict=True)]
    return Sizes(*vectors.together(precision.dtype, *lengths, Largest(point.x), Total(terms)))


def judge(
    settings: Settings, scalars: Scalars, model: ModelScalars, sizes: Sizes, njev: Array
) -> tuple[Array, ExaminationRecord]:
    """The status, and what the next examination should know. The model took `njev` gradients."""
    termination, unit, before = settings.termination, scalars.line.unit, scalars.examination
    stiffness, gain = model.stiffness * unit, model.gain * unit
    xhx = jnp.where(model.complete, model.stiffness * sizes.x * unit, before.xhx)
    level, hidden = noise.at_minimum(scalars, xhx), _hidden_gain(scalars, model)
    gradient_is_noise = _is_gradient_noise(scalars, gain, model.stiffness * sizes.step * unit, xhx)
    stalled = (scalars.due == Due.STALLED) | termination.counts_as_stall(gradient_is_noise)
    has_fallen = _drop(scalars) > level / CAUTION**2
    in_budget = criteria.can_measure(scalars, settings, njev)
    record = _track_progress(scalars, model, stalled, in_budget, has_fallen, level)

    def is_step_within(rest: Array, floor: Array) -> Array:
        """Of each variable, by some share of it; the rest of the step is for those near 0."""
        return (model.stiffness * rest * unit <= floor) & (model.gain < jnp.inf)

    has_tried = (record.escapes >= MAX_ESCAPES) & ~model.escaping
    is_convex = model.complete & ((model.negative_curvature == 0) | has_tried)
    # Searches fail this near a minimum if f is noisier than its dtype, or g is a little off.
    is_near = _is_gain_slight(scalars, gain)
    is_near |= is_step_within(sizes.step_beyond_noise, NOISY_STEP**4 * xhx)
    polish = scalars.precision.roundings(POLISHED) ** 2 / 16 * xhx
    found = Findings(
        is_convex=is_convex,
        gain_below_noise=gain + hidden <= level,
        gradient_is_noise=gradient_is_noise,
        f_has_fallen=has_fallen,
        has_vanished=_has_vanished(scalars, sizes),
        is_polished=is_step_within(sizes.step_beyond_polish, polish),
        is_near=is_convex & (hidden <= level) & is_near,
        stalled_too_often=record.stalls >= termination.max_stalls,
    )
    passed, ended = termination.judge(scalars, found)
    record = record._replace(
        xhx=xhx,
        stiffness=jnp.where(model.complete, stiffness, before.stiffness),
        passed=passed,
        undetermined=model.undetermined,
        has_run_away=_has_run_away(scalars, sizes),
    )
    cases = [
        ((ended | found.stalled_too_often) & record.has_run_away, Status.UNBOUNDED),
        (ended, termination.at_precision_limit),
        (found.stalled_too_often, Status.LINE_SEARCH_FAILED),
    ]
    return first_true(cases, Status.RUNNING), record


def _hidden_gain(scalars: Scalars, model: ModelScalars) -> Array:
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
    model: ModelScalars,
    stalled: Array,
    in_budget: Array,
    has_fallen: Array,
    level: Array,
) -> ExaminationRecord:
    before, fun = scalars.examination, scalars.fun.astype(scalars.precision.dtype)
    gain, hidden = model.gain * scalars.line.unit, _hidden_gain(scalars, model)
    drop = _drop(scalars)
    progress = has_fallen & (drop > PROGRESS * jnp.fmin(gain, before.gain))
    progress |= model.complete & (gain < before.gain / 16)  # where f is too coarse to show it
    counts = stalled & ~model.escaping & in_budget
    # A valley shows as a solve that stalls with a slope along a direction that seems flat.
    in_valley = stalled & model.complete & (hidden > level) & (gain <= 64 * level)
    valley_end = fun - jnp.minimum(hidden, jnp.abs(fun) / 2)
    return before._replace(
        fun=jnp.where(progress, fun, jnp.minimum(fun, before.fun)),
        gain=jnp.where(progress, gain, before.gain),
        valley_end=jnp.where(in_valley, valley_end, before.valley_end),
        nit=scalars.nit,
        stalls=jnp.where(progress, 0, before.stalls + counts.astype(jnp.int32)),
        escapes=jnp.where(drop > level, 0, before.escapes) + model.escaping.astype(jnp.int32),
    )


def _is_gradient_noise(scalars: Scalars, gain: Array, shs: Array, xhx: Array) -> Array:
    """Whether rounding explains the slope along the Newton step s.

    The gradient still shows the way when f has long since become too coarse to.
    """
    rounding = 4 * noise.least_gain(scalars, xhx) + noise.in_slope(scalars, shs) / 2
    return gain <= rounding + scalars.precision.tiny


def _is_gain_slight(scalars: Scalars, gain: Array) -> Array:
    fun = scalars.fun.astype(scalars.precision.dtype)
    fallen = scalars.monitor.start_fun - fun  # a constant in f is no scale
    return gain <= NOISY_GAIN * jnp.minimum(jnp.abs(fun), fallen)


def _has_vanished(scalars: Scalars, sizes: Sizes) -> Array:
    """Whether x and f have both all but reached 0, where rounding would never stop them."""
    collapsed = sizes.largest_x <= scalars.precision.eps ** (1 / 3) * scalars.monitor.start_size
    return collapsed & noise.has_vanished(scalars, scalars.monitor.start_fun)


def _has_run_away(scalars: Scalars, sizes: Sizes) -> Array:
    """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
    monitor, fun = scalars.monitor, scalars.fun.astype(scalars.precision.dtype)
    grown = sizes.largest_x * scalars.precision.eps**0.5 > jnp.maximum(monitor.start_size, 1)
    steep = sizes.sensitivity * scalars.line.unit >= 0.5 * (monitor.start_fun - fun)
    return grown & steep & (fun < -jnp.abs(monitor.start_fun))
