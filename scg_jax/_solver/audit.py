"""Decides whether rounding is what stopped progress.

The audit nudges every variable downhill by a few rounding errors. A variable is cleared when that
changes its own gradient by as much as the gradient's size; the others are nudged further, for as
long as the nudge is negligible. Testing each variable alone keeps the noise of stiff ones from
hiding a soft one that is far from its best. A kink would clear them all, so one long nudge then
checks that the change in the gradient goes on growing, as it does where f is smooth.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Objective
from scg_jax._solver import stall, stopping
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State, first_true
from scg_jax._vector import Vector, like

FIRST_NUDGE = 4  # rounding errors
NUDGE_GROWTH = 8
LONG_NUDGE = 256  # times the nudge that cleared a variable
SMOOTH_GROWTH = 8  # the least that the gradient's change must grow by over the long nudge


class Verdict(enum.IntEnum):
    NUDGE = -2  # the audit goes on while this is negative
    LONG_NUDGE = -1
    NONE = 0
    ROUNDING = 1
    NOT_ROUNDING = 2


class Finding(NamedTuple):
    verdict: Array
    evaluations: Array
    x_size: Array


class _Audit(NamedTuple):
    verdict: Array
    evaluations: Array
    nudges: Vector  # for each variable, the next nudge; once cleared, minus the one that did it
    floor: Array  # the least nudge, for variables too near 0 to set their own
    near_change: Array  # the largest change of the gradient under the short nudges


def audit(state: State, objective: Objective, settings: Settings, wanted: Array) -> Finding:
    precision = state._precision
    x_size = _vector.max_abs(state._x, precision.dtype)
    first_nudge = FIRST_NUDGE * precision.eps

    def keep_going(audit: _Audit) -> Array:
        spent = stopping.is_spent(settings, state.nfev + audit.evaluations, reserve=0)
        return (audit.verdict < 0) & jnp.logical_not(spent)

    def nudge(audit: _Audit) -> _Audit:
        nudged = [_nudged(*leaves, audit) for leaves in zip(state._x, state._gradient, audit.nudges, strict=True)]
        gradient = _vector.scale(1 / state._course.unit, objective.evaluate(nudged).gradient)
        return _judge(audit, state, gradient, x_size)

    first = _Audit(
        verdict=first_true([(wanted, Verdict.NUDGE)], Verdict.NONE),
        evaluations=jnp.zeros((), jnp.int32),
        nudges=[first_nudge * jnp.abs(leaf) + jnp.finfo(leaf.dtype).tiny for leaf in state._x],
        floor=jnp.where(x_size > 0, first_nudge * x_size + precision.tiny, precision.eps**2),
        near_change=jnp.zeros((), precision.dtype),
    )
    last = jax.lax.while_loop(keep_going, nudge, first)
    return Finding(last.verdict, last.evaluations, x_size)


def _nudged(x: Array, gradient: Array, nudge: Array, audit: _Audit) -> Array:
    size = jnp.where(audit.verdict == Verdict.NUDGE, jnp.maximum(nudge, 0), -LONG_NUDGE * nudge)
    return x - jnp.sign(gradient) * size.astype(x.dtype)


def _judge(audit: _Audit, state: State, nudged_gradient: Vector, x_size: Array) -> _Audit:
    dtype = state._precision.dtype
    sizes = [jnp.abs(leaf) for leaf in state._gradient]
    changes = [jnp.abs(a - b) for a, b in zip(nudged_gradient, state._gradient, strict=True)]
    largest_change = _vector.max_abs(changes, dtype)

    def next_nudge(nudge: Array, change: Array, size: Array) -> Array:
        longer = jnp.maximum(NUDGE_GROWTH * nudge, like(audit.floor, nudge))
        return jnp.where(nudge < 0, nudge, jnp.where(change >= size, -nudge, longer))

    nudges = list(map(next_nudge, audit.nudges, changes, sizes))
    remaining = [jnp.maximum(nudge, 0) for nudge in nudges]
    length = _vector.max_abs(remaining, dtype)
    gain = _vector.dot(sizes, remaining, dtype) * state._course.unit
    was_long = audit.verdict == Verdict.LONG_NUDGE
    verdict = first_true(
        [
            (was_long & (largest_change >= SMOOTH_GROWTH * audit.near_change), Verdict.ROUNDING),
            (was_long | ~jnp.isfinite(largest_change), Verdict.NOT_ROUNDING),
            (length == 0, Verdict.LONG_NUDGE),
            (stall.is_negligible(state, length, gain, x_size), Verdict.NUDGE),
        ],
        Verdict.NOT_ROUNDING,
    )
    return _Audit(
        verdict=verdict,
        evaluations=audit.evaluations + 1,
        nudges=nudges,
        floor=NUDGE_GROWTH * audit.floor,
        near_change=jnp.maximum(audit.near_change, largest_change),
    )
