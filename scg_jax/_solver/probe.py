"""Chooses a search's first trial step from values alone, which cost less than gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._solver import noise
from scg_jax._solver.interpolation import cubic_minimiser
from scg_jax._solver.state import State

MAX_PROBES = 4
TRUSTED_RATIO = 4.0  # a parabola is believed within this factor of the step that it was fitted at
MAX_MOVE = 30.0  # the most that one probe may change the step by
SIGNAL = 30.0  # how far above the noise in f a probe's curvature should stand
MAX_STRETCH = 1e4  # the most that a probe is lengthened to get there


class Probe(NamedTuple):
    active: Array
    count: Array
    alpha: Array  # the best estimate of the minimiser so far
    position: Array  # where the next probe goes
    last_position: Array
    last_rise: Array


def begin(state: State, wanted: Array) -> Probe:
    course = state._course
    # Near a minimum f barely changes over a step, but a much longer one still shows the curvature.
    expected_rise = -0.5 * course.guess * course.slope
    stretch = jnp.sqrt(SIGNAL * noise.level(state) / course.unit / expected_rise)
    nothing = jnp.full_like(course.guess, jnp.nan)
    return Probe(
        active=wanted & (stretch <= MAX_STRETCH),
        count=jnp.zeros((), jnp.int32),
        alpha=course.guess,
        position=course.guess * jnp.maximum(stretch, 1),
        last_position=nothing,
        last_rise=nothing,
    )


def judge(probe: Probe, state: State, value: Array) -> Probe:
    """Fit a parabola to the value at `probe.position`, or a cubic if there is an earlier one."""
    course, position = state._course, probe.position
    tangent_drop = -position * course.slope
    rise = 1 + noise.change_from(state, value) / tangent_drop
    visible = rise * tangent_drop > noise.level(state) / course.unit / SIGNAL

    ratio = probe.last_position / position
    cubic = (probe.last_rise / ratio - rise) / (ratio - 1)
    fraction = cubic_minimiser(rise - cubic, cubic)
    fraction = jnp.where(jnp.isnan(fraction), 0.5 / rise, fraction)
    fraction = jnp.where(visible, fraction, MAX_MOVE)

    estimate = jnp.where(jnp.isfinite(value), fraction * position, probe.alpha / MAX_MOVE)
    move = estimate / probe.alpha
    trusted = (move <= TRUSTED_RATIO) & (move >= 1 / TRUSTED_RATIO)
    trusted |= (course.quadratic_run > 0) & visible & jnp.isfinite(value)
    alpha = jnp.where(
        trusted, estimate, probe.alpha * jnp.clip(move, 1 / MAX_MOVE**2, MAX_MOVE)
    )
    return Probe(
        active=~trusted & (probe.count + 1 < MAX_PROBES) & (position == probe.alpha),
        count=probe.count + 1,
        alpha=alpha,
        position=alpha,
        last_position=position,
        last_rise=rise,
    )
