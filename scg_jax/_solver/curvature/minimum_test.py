"""Judges a point by its model: whether it is a minimum, and whether to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Product, Total, Vector
from scg_jax._solver.curvature.model import MAX_ESCAPES, ModelScalars, QuadraticModel, is_known_convex
from scg_jax._solver.iterate import Due, ExaminationRecord, Iterate, Scalars, first_true
from scg_jax._solver.region import Face
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise
from scg_jax._solver.stopping.termination import Findings

PROGRESS = 1e-4  # the least share of the promised gain that f must fall by
CAUTION = 4  # the noise level is an upper bound, so a hidden gain must stay this far below it
POLISHED = 32  # roundings of x: a Newton step this short is not worth taking
NOISY_STEP = 1e-3  # relative: how near a minimum a noisy objective must have come
NOISY_GAIN = 1e-6  # the same, relative to f
NEAR_ZERO = 256  # roundings of a typical variable, by which one near 0 may be off
LONG_STEP = 0.01  # relative to x: a Newton step that is left this long shows x to be undetermined
AGREEMENT = 0.05  # relative, of a soft curvature at two points


class Sizes(NamedTuple):
    """The first five are squared lengths in the model's metric."""

    x: Array
    step: Array
    step_beyond_polish: Array  # of the variables that it moves by more than POLISHED roundings
    step_beyond_half: Array  # by more than half of their digits
    step_beyond_noise: Array  # and by more than NOISY_STEP
    largest_x: Array
    sensitivity: Array  # the sum of |g x|
    open_slope: Array  # along the step beyond half
    count: Array  # of the terms H_ii x_i^2 that are not 0
    logarithms: Array  # their sum

    @property
    def typical_xhx(self) -> Array:
        """What xhx would be were each term their geometric mean, which no stiff one can swamp."""
        return jnp.where(self.count > 0, self.count * jnp.exp(self.logarithms / self.count), 0)


def sizes_at(point: Iterate, model: QuadraticModel, face: Face) -> Sizes:
    precision = point.scalars.precision

    def beyond(share: float, direction: Vector) -> Vector:
        pairs = zip(direction, point.x, strict=True)
        return [jnp.where(jnp.abs(step) <= share * jnp.abs(x), 0, step) for step, x in pairs]

    shares = (precision.roundings(POLISHED), precision.eps**0.5, NOISY_STEP)
    free, steps = face.keep(point.x), list(map(beyond, shares, (model.direction, model.firm_step, model.direction)))
    lengths = (Product(s, model.metric.over_diagonal(s)) for s in (free, model.direction, *steps))
    changes = [jnp.abs(g * x) for g, x in zip(point.gradient, point.x, strict=True)]
    pairs = zip(model.stiffnesses, free, strict=True)
    terms = [h * jnp.abs(x).astype(h.dtype) ** 2 for h, x in pairs]
    return Sizes(
        *vectors.together(
            precision.dtype,
            *lengths,
            Largest(point.x),
            Total(changes),
            Product(face.keep(point.gradient), steps[1]),
            Total([term > 0 for term in terms]),
            Total([jnp.log(jnp.where(term > 0, term, 1)) for term in terms]),
        )
    )


def judge(
    settings: Settings, scalars: Scalars, model: ModelScalars, sizes: Sizes, njev: Array
) -> tuple[Array, ExaminationRecord]:
    """The status, and what the next examination should know. The model took `njev` gradients."""
    termination, unit, before = settings.termination, scalars.line.unit, scalars.examination
    stiffness, gain = model.stiffness * unit, model.gain * unit
    xhx = jnp.where(model.complete, model.stiffness * sizes.x * unit, before.xhx)
    level, hidden = noise.at_minimum(scalars, xhx), _hidden_gain(scalars, model, xhx)
    gradient_is_noise = _is_gradient_noise(scalars, gain, model.stiffness * sizes.step * unit, xhx)
    stalled = (scalars.due == Due.STALLED) | termination.counts_as_stall(gradient_is_noise)
    size, typical_xhx = jnp.abs(scalars.fun).astype(xhx.dtype), sizes.typical_xhx * unit
    typical_xhx = jnp.minimum(typical_xhx, xhx)
    typical_level = noise.of_f_alone(scalars) + noise.from_xhx(scalars, typical_xhx)
    has_fallen = _drop(scalars) > level / CAUTION**2
    has_fallen |= before.is_refining & (_drop(scalars) > noise.of_f_alone(scalars))
    in_budget = criteria.can_measure(scalars, settings, njev)

    def is_step_within(rest: Array, floor: Array) -> Array:
        """Of each variable, by some share of it; the rest of the step is for those near 0."""
        return (model.stiffness * rest * unit <= floor) & (model.gain < jnp.inf)

    near_zero = scalars.precision.roundings(NEAR_ZERO) ** 2 * (typical_xhx + size)
    is_step_slight = is_step_within(sizes.step_beyond_noise, NOISY_STEP**4 * typical_xhx + near_zero)
    # Noise does not follow the model, so that a search takes its first step only by chance.
    has_followed = before.is_refining & ~is_step_slight & scalars.monitor.took_first_trial
    record = _track_progress(scalars, model, stalled, in_budget, has_fallen, has_followed, level, xhx)

    # Rounding x explains a slope only where f curves up. Beside a pole it curves down.
    has_tried = (record.escapes >= MAX_ESCAPES) & ~model.escaping
    concave_gain = model.concave_gain * unit
    has_tried &= (concave_gain <= noise.of_f_alone(scalars)) | _is_gain_slight(scalars, concave_gain) | _is_all_noise(scalars, typical_xhx)
    is_searched = model.complete & model.is_searched
    is_convex = is_searched & ((model.negative_curvature == 0) | has_tried)
    # Searches fail this near a minimum if f is noisier than its dtype, or g is a little off.
    is_near = _is_gain_slight(scalars, gain)
    is_near |= is_step_slight
    # Noise that comes from other variables cannot offer more than f itself, which a misfit keeps.
    open_gain = jnp.minimum(gain, jnp.abs(sizes.open_slope) * unit / 2)
    is_bounded = open_gain + hidden <= typical_level + 2 * size
    polish = scalars.precision.roundings(POLISHED) ** 2 / 16 * xhx
    found = Findings(
        is_convex=is_convex,
        gain_below_noise=(gain + hidden <= level) & is_bounded,
        is_resolved=is_step_within(sizes.step_beyond_half, near_zero) | (before.is_refining & is_step_slight & ~has_fallen),
        gradient_is_noise=gradient_is_noise,
        f_has_fallen=has_fallen,
        has_vanished=_has_vanished(scalars, sizes),
        is_polished=is_step_within(sizes.step_beyond_polish, polish),
        is_near=is_convex & (hidden <= level) & is_near & is_bounded,
        stalled_too_often=record.stalls >= termination.max_stalls,
    )
    passed, ended = termination.judge(scalars, found)
    is_reproduced = jnp.abs(model.softness - before.softness) <= AGREEMENT
    is_reproduced &= before.is_reproduced | (jnp.abs(gain - before.last_gain) > gain / 2)
    is_long = model.stiffness * sizes.step * unit > LONG_STEP**2 * (xhx + size)
    is_settled = found.is_resolved | found.has_vanished
    is_cancelled = stalled & model.complete & (gain <= scalars.precision.eps * typical_xhx) & (scalars.step.phase == Phase.FAILED)
    is_clear = is_searched & (model.negative_curvature == 0)
    record = record._replace(
        is_final=passed & is_settled,
        is_refining=passed & ~is_settled,
        convex_at=jnp.where(
            is_clear & ~is_known_convex(scalars, level),
            scalars.fun.astype(level.dtype),
            jnp.where(model.negative_curvature < 0, jnp.inf, before.convex_at),
        ),
        is_singular=model.is_singular,
        softness=model.softness,
        has_soft_couplings=before.has_soft_couplings | (model.has_factor & model.complete & ~model.is_searched & (gain <= level)),
        last_gain=gain,
        noise=jnp.maximum(noise.from_xhx(scalars, xhx), jnp.where(is_cancelled, 8 * gain, 0)),
        is_reproduced=is_reproduced,
        xhx=xhx,
        stiffness=jnp.where(model.complete, stiffness, before.stiffness),
        passed=passed,
        undetermined=(model.is_singular & ~is_reproduced)
        | (model.negative_curvature < 0)
        | (is_long & ~found.has_vanished),
        has_run_away=_has_run_away(scalars, sizes),
    )
    cases = [
        ((ended | found.stalled_too_often) & record.has_run_away, Status.UNBOUNDED),
        (ended, termination.at_precision_limit),
        (found.stalled_too_often & is_convex & (gain <= level) & (open_gain <= size), Status.PRECISION_LIMIT),
        (found.stalled_too_often, Status.LINE_SEARCH_FAILED),
    ]
    return first_true(cases, Status.RUNNING), record


def _hidden_gain(scalars: Scalars, model: ModelScalars, xhx: Array) -> Array:
    hidden = jnp.where(_is_all_noise(scalars, xhx), 0, model.hidden_gain)
    hidden += jnp.where(_is_all_noise(scalars, xhx / 16), 0, model.unsolved_gain)
    return CAUTION * hidden * scalars.line.unit


def _is_all_noise(scalars: Scalars, xhx: Array) -> Array:
    """An f that has fallen to what rounding x leaves of it is taken to end there, as a misfit does."""
    precision, size = scalars.precision, jnp.abs(scalars.fun).astype(xhx.dtype)
    is_slight = size < NOISY_STEP * scalars.monitor.start_fun
    return is_slight & (size <= precision.eps**2 * xhx + precision.tiny / precision.eps)


def _drop(scalars: Scalars) -> Array:
    """How much lower f is than at any earlier examination."""
    return scalars.examination.fun - scalars.fun.astype(scalars.precision.dtype)


def _track_progress(
    scalars: Scalars,
    model: ModelScalars,
    stalled: Array,
    in_budget: Array,
    has_fallen: Array,
    has_followed: Array,
    level: Array,
    xhx: Array,
) -> ExaminationRecord:
    before, fun = scalars.examination, scalars.fun.astype(scalars.precision.dtype)
    gain = model.gain * scalars.line.unit
    hidden = _hidden_gain(scalars, model._replace(unsolved_gain=0 * gain), xhx)
    drop = _drop(scalars)
    progress = has_fallen & (drop > PROGRESS * jnp.fmin(gain, before.gain))
    progress |= model.complete & (gain < before.gain / 16)  # where f is too coarse to show it
    progress |= has_followed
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
