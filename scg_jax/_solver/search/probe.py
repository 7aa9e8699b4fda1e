"""Chooses a search's first trial step from values alone, which cost less than gradients.

CG keeps its fast convergence on ill-conditioned problems only if its steps are very nearly exact.
Near a minimum f barely changes over a step, so a parabola fitted there is mostly rounding error.
The probe is therefore stretched until the curvature stands well clear of the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.vectors import select
from scg_jax._solver.iterate import Scalars
from scg_jax._solver.search import look_back
from scg_jax._solver.search.interpolation import cubic_minimiser
from scg_jax._solver.search.look_back import LookBack
from scg_jax._solver.stopping import noise

MAX_PROBES = 4
TRUSTED_RATIO = 4.0  # a model is believed within this factor of the step that it was fitted at
MAX_MOVE = 5.0  # the most that an untrusted model may lengthen the step by
MAX_CUT = 1e3  # and shorten it by
FURTHEST = 1e6  # the same for a trusted model, either way
LEAST_SIGNAL_TO_NOISE = 10.0  # how far above the noise level the curvature must stand
SIGNAL_CHANGE = 8.0  # the most that this demand changes by in one iteration
SIGNAL_BALANCE = 1.0
LONGEST = 0.1  # a stretched probe's greatest length, relative to x


class Probe(NamedTuple):
    active: Array
    made: Array
    alpha: Array  # where the next probe goes; at the end, the first trial step
    last_alpha: Array
    last_rise: Array
    look_back: LookBack | None = None  # in a solve that may look back, as these probes then do


def begin(scalars: Scalars, wanted: Array) -> Probe:
    line, size = scalars.line, scalars.monitor.size
    from_rounding_x = noise.from_rounding_x(scalars, size * jnp.sqrt(line.gg))
    level = noise.level(scalars) / line.unit + from_rounding_x
    # The parabola that has its minimum at the guess rises by `level` over this step.
    visible = jnp.sqrt(2 * level / -line.slope) * jnp.sqrt(line.guess)
    longest = jnp.maximum(LONGEST * size / jnp.sqrt(line.dd), line.guess)
    active = wanted & (line.signal_to_noise > 0) & (LEAST_SIGNAL_TO_NOISE**0.5 * visible <= longest)
    stretched = jnp.clip(jnp.sqrt(line.signal_to_noise) * visible, line.guess, longest)
    nothing = jnp.full_like(line.guess, jnp.nan)
    alpha = jnp.where(active, stretched, line.guess)
    return Probe(active, jnp.zeros((), jnp.int32), alpha, nothing, nothing)


def or_look_back(probe: Probe, scalars: Scalars, affordable: Array) -> Probe:
    """The same start, unless a look back is due."""
    return probe._replace(
        active=jnp.where(scalars.looks_back, affordable, probe.active),
        alpha=jnp.where(scalars.looks_back, 1, probe.alpha),
        look_back=LookBack.before(scalars),
    )


def judge(probe: Probe, scalars: Scalars, value: Array) -> Probe:
    fitted = _fit(probe, scalars, value)
    if probe.look_back is None:
        return fitted
    seen, alpha, active = look_back.judge(probe.look_back, probe.made, probe.alpha, scalars, value)
    looked = fitted._replace(active=active, alpha=alpha)
    return select(scalars.looks_back, looked, fitted)._replace(look_back=seen)


def _fit(probe: Probe, scalars: Scalars, value: Array) -> Probe:
    """Fit a parabola to the value at `probe.alpha`, or a cubic if there is an earlier one."""
    line = scalars.line
    rise = 1 - noise.change_to(value, scalars) / (probe.alpha * line.slope)  # above the tangent
    ratio = probe.last_alpha / probe.alpha
    cubic = (probe.last_rise - rise * ratio) / (ratio * (ratio - 1))
    fraction = cubic_minimiser(rise - cubic, cubic)
    fraction = jnp.where(jnp.isnan(fraction), 0.5 / rise, fraction)
    convex = (rise > 0) & jnp.isfinite(rise)
    fraction = jnp.where(
        convex, fraction, jnp.where(jnp.isfinite(rise), MAX_MOVE, 1 / MAX_CUT**0.5)
    )

    stretched = (probe.made == 0) & (probe.alpha > line.guess)
    trusted = (fraction <= TRUSTED_RATIO) & (fraction * TRUSTED_RATIO >= 1)
    trusted |= convex & (stretched | (line.quadratic_run > 0))
    estimate = probe.alpha * jnp.where(trusted, fraction, jnp.clip(fraction, 1 / MAX_CUT, MAX_MOVE))
    expected = jnp.minimum(probe.alpha, line.guess)
    return Probe(
        active=~trusted & (probe.made + 1 < MAX_PROBES),
        made=probe.made + 1,
        alpha=jnp.clip(estimate, expected / FURTHEST, probe.alpha * FURTHEST),
        last_alpha=probe.alpha,
        last_rise=rise,
    )


def next_signal_to_noise(signal_to_noise: Array, error: Array) -> Array:
    """How far above the noise the next probe should stand, given the last step's relative error.

    Noise causes an error of well under 1 over that, so while the error is that small a longer probe
    should do better still. A larger one means that f is not quadratic over the probe's length.
    """
    balanced = jnp.clip(
        SIGNAL_BALANCE / error, signal_to_noise / SIGNAL_CHANGE, signal_to_noise * SIGNAL_CHANGE
    )
    return jnp.fmax(jnp.minimum(balanced, 1e16), LEAST_SIGNAL_TO_NOISE)
