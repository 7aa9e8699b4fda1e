"""Judges a point by its model: whether it is a minimum, and whether to give up."""

import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._solver import noise, stopping
from scg_jax._solver.curvature.model import MAX_ESCAPES, Model
from scg_jax._solver.curvature.plan import T
from scg_jax._solver.iterate import Due, Findings, Iterate, Scalars, first_true
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._status import Status
from scg_jax._vector import Vector

POLISHED = 32  # roundings of x: a Newton step this short is not worth taking
PROGRESS = 1e-4  # the least share of the promised gain that f must fall by
FAINT = T("FAINT", 4)
MAX_FUTILE = 3  # stalls in a row without progress
NOISY_STEP = 3e-4  # relative: how near a minimum a noisy objective must have come
NOISY_GAIN = 1e-7  # the same, relative to f


def judge(
    point: Iterate, model: Model, face: Face, settings: Settings, confirmed: Array
) -> tuple[Array, Findings]:
    """The status, and what the next examination should know."""
    state, precision = point.scalars, point.scalars.precision
    dtype, unit, before = precision.dtype, state.course.unit, state.findings
    fun, size = state.fun.astype(dtype), jnp.abs(state.fun).astype(dtype)
    energy = jnp.where(model.complete, model.energy(face.keep(point.x)) * unit, before.energy)
    stalled = state.due == Due.STALLED
    level = noise.at_minimum(state, energy)
    gain, hidden = model.gain * unit, model.hidden_gain * unit * T("HID", 4)

    progress = before.fun - fun > jnp.maximum(level / T("PRO", 16), PROGRESS * jnp.fmin(gain, before.gain))
    progress |= gain < before.gain / 16
    counts = stalled & ~model.escaping & hessian_was_afforded(state, settings, model)
    futile = jnp.where(progress, 0, before.futile + counts.astype(jnp.int32))
    escapes = jnp.where(before.fun - fun > level, 0, before.escapes)
    convex = model.complete & ((model.bend == 0) | (escapes >= MAX_ESCAPES))

    # f cannot show the last of the gain, but the gradient can, until it is noise as well.
    stride = jnp.sqrt(size) * jnp.sqrt(model.energy(model.direction) * unit)
    faint = gain <= FAINT * (noise.least_gain(state, energy) + 2 * precision.eps * stride) + precision.tiny
    vanished = has_vanished(point)
    passed = convex & ((faint & (gain + hidden <= level)) | vanished)
    tolerance = precision.roundings(POLISHED)
    polished = _is_short(model, point.x, tolerance, tolerance**2 / 16 * energy / unit)
    minimum = passed & (polished | before.passed)

    # Searches fail this near a minimum if f is noisier than its dtype, or g a little off from it.
    near = _is_short(model, point.x, NOISY_STEP, NOISY_STEP**3 * energy / unit)
    near |= gain <= NOISY_GAIN * jnp.minimum(size, state.watch.start_fun - fun)
    near &= hidden <= level
    hopeless = futile >= MAX_FUTILE + stopping.has_gtol(settings)
    at_limit = hopeless & convex & (passed | near)
    if stopping.has_gtol(settings):  # the user wants that gtol, if luck can reach it
        ending = (at_limit | hopeless & convex & (gain + hidden <= level), Status.PRECISION_LIMIT)
    else:
        ending = (minimum | confirmed | at_limit, Status.CONVERGED)
    status = first_true(
        [
            ((ending[0] | hopeless) & _has_run_away(point), Status.UNBOUNDED),
            ending,
            (hopeless, Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    in_valley = stalled & model.complete & (hidden > level) & (gain <= 64 * level)
    if T("DEBUG", 0):
        import jax
        jax.debug.print("nit {} f {:.6g} gain {:.2g} hid {:.2g} level {:.2g} bend {:.2g} stall {:d} futile {} pass {:d} pol {:d} near {:d} und {:d} compl {:d} conf {:d} hv {} -> {}", state.nit, fun, gain, hidden, level, model.bend, stalled, futile, passed, polished, near, model.undetermined, model.complete, confirmed, model.tally[0], status)
    return status, Findings(
        fun=jnp.where(progress, fun, jnp.minimum(fun, before.fun)),
        gain=jnp.where(progress, gain, before.gain),
        energy=energy,
        size=before.size,
        valley_end=jnp.where(in_valley, fun - jnp.minimum(hidden, size / 2), before.valley_end),
        futile=futile,
        escapes=escapes + model.escaping.astype(jnp.int32),
        passed=passed,
        undetermined=jnp.where(confirmed, before.undetermined, model.undetermined),
    )


def hessian_was_afforded(state: Scalars, settings: Settings, model: Model) -> Array:
    return jnp.logical_not(stopping.is_spent(settings, state.nfev + model.tally.gradients, reserve=1))


def is_confirmed(state: Scalars, settings: Settings) -> Array:
    """Whether a point that passed has been polished until it stalled, and has hardly moved."""
    before, precision = state.findings, state.precision
    if stopping.has_gtol(settings):
        return jnp.asarray(False)
    drop = before.fun - state.fun.astype(precision.dtype)
    moved = (state.watch.size - before.size) / precision.size**0.5
    still = (moved <= precision.eps ** (1 / 3) * before.size) & (state.due == Due.STALLED)
    return before.passed & still & (jnp.abs(drop) <= 2 * noise.at_minimum(state, before.energy))


def has_vanished(point: Iterate) -> Array:
    """Whether x and f have both all but reached 0, where rounding would never stop them."""
    state, precision = point.scalars, point.scalars.precision
    x_size = _vector.max_abs(point.x, precision.dtype)
    return noise.is_negligible_value(state) & (
        x_size <= precision.eps ** (1 / 3) * state.watch.start_size
    )


def _is_short(model: Model, x: Vector, share: float, floor: Array) -> Array:
    """Whether the Newton step changes each variable by `share` at most, or those near 0 by little."""
    rest = [
        jnp.where(jnp.abs(step) <= share * jnp.abs(leaf), 0, step)
        for step, leaf in zip(model.direction, x, strict=True)
    ]
    return (model.energy(rest) <= floor) & (model.gain < jnp.inf)


def _has_run_away(point: Iterate) -> Array:
    """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
    state: Scalars = point.scalars
    watch, dtype = state.watch, state.precision.dtype
    fun, x_size = state.fun.astype(dtype), _vector.max_abs(point.x, dtype)
    sizes = ([jnp.abs(leaf) for leaf in vector] for vector in (point.gradient, point.x))
    sensitivity = _vector.dot(*sizes, dtype) * state.course.unit
    grown = x_size * state.precision.eps**0.5 > jnp.maximum(watch.start_size, 1)
    steep = sensitivity >= 0.5 * (watch.start_fun - fun)
    return grown & steep & (fun < -jnp.abs(watch.start_fun))
