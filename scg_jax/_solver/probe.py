"""Chooses a search's first trial step from values alone, which cost less than gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._solver import noise
from scg_jax._solver.interpolation import cubic_minimiser
from scg_jax._solver.state import State

MAX_PROBES = 4
TRUSTED_RATIO = 4.0  # a model is believed within this factor of the step that it was fitted at
MAX_MOVE = 30.0  # the most that one probe may lengthen the step by
SIGNAL = 10.0  # how far above the noise in f a probe's curvature should stand
MAX_STRETCH = 1e4  # the most that a probe is lengthened to get there


class Probe(NamedTuple):
    active: Array
    count: Array
    alpha: Array  # where the next probe goes; at the end, the first trial step
    last_alpha: Array
    last_rise: Array


def begin(state: State, wanted: Array) -> Probe:
    course = state._course
    # Near a minimum f barely changes over a step, but a much longer one still shows the curvature.
    expected_rise = -0.5 * course.guess * course.slope * course.unit
    stretch = jnp.sqrt(SIGNAL * noise.level(state) / expected_rise)
    active = wanted & (stretch <= MAX_STRETCH)
    nothing = jnp.full_like(course.guess, jnp.nan)
    return Probe(
        active=active,
        count=jnp.zeros((), jnp.int32),
        alpha=course.guess * jnp.where(active & (stretch > 1), stretch, 1),
        last_alpha=nothing,
        last_rise=nothing,
    )


def judge(probe: Probe, state: State, value: Array) -> Probe:
    """Fit a parabola to the value at `probe.alpha`, or a cubic if there is an earlier one."""
    course = state._course
    rise = 1 - noise.change_to(value, state) / (probe.alpha * course.slope)  # above the tangent
    ratio = probe.last_alpha / probe.alpha
    cubic = (probe.last_rise - rise * ratio) / (ratio * (ratio - 1))
    fraction = cubic_minimiser(rise - cubic, cubic)
    fraction = jnp.where(jnp.isnan(fraction), 0.5 / rise, fraction)
    convex = (rise > 0) & jnp.isfinite(rise)
    fraction = jnp.where(convex, fraction, jnp.where(jnp.isfinite(rise), MAX_MOVE, 1 / MAX_MOVE))

    stretched = (probe.count == 0) & (probe.alpha > course.guess)
    trusted = (fraction <= TRUSTED_RATIO) & (fraction * TRUSTED_RATIO >= 1)
    trusted |= convex & (stretched | (course.quadratic_run > 0))
    least = jnp.where(trusted, 1 / MAX_MOVE / MAX_STRETCH, MAX_MOVE**-2).astype(fraction.dtype)
    most = jnp.where(trusted, MAX_STRETCH, MAX_MOVE).astype(fraction.dtype)
    return Probe(
        active=~trusted & (probe.count + 1 < MAX_PROBES),
        count=probe.count + 1,
        alpha=probe.alpha * jnp.clip(fraction, least, most),
        last_alpha=probe.alpha,
        last_rise=rise,
    )
