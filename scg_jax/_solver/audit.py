"""Decides whether rounding is what stopped progress, by looking at points near x.

1. Every variable is nudged downhill by a few rounding errors. It is cleared when that changes its
   own gradient by as much as the gradient's size; the others are nudged further, for as long as
   the nudge is negligible. So the noise of stiff variables cannot hide a soft one.
2. A kink would clear them all, so a long nudge checks that the gradient's change goes on growing.
3. So would the wall of a narrow valley. See `valley`.

All three share one loop, so that the compiled program holds one copy of the objective for them.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluator
from scg_jax._solver import noise, stall, stopping, valley
from scg_jax._solver.iterate import Iterate, Scalars, first_true
from scg_jax._solver.settings import Settings
from scg_jax._vector import Vector, like

FIRST_NUDGE = 4  # rounding errors
NUDGE_GROWTH = 8
OWN_NUDGES = 3  # nudges in proportion to the variable, before the floor applies
LONG_NUDGE = 512  # times the nudge that cleared a variable
SMOOTH_GROWTH = 8  # the least that the gradient's change must grow by over the long nudge


class Verdict(enum.IntEnum):
    """The audit goes on while this is negative."""

    NUDGE = -3
    LONG_NUDGE = -2
    TURN = -1
    ROUNDING = 0
    NOT_ROUNDING = 1
    VALLEY = 2
    RUNAWAY = 3
    NOT_NEEDED = 4


class Finding(NamedTuple):
    verdict: Array
    evaluations: Array
    x_size: Array
    noise: Array  # what rounding x does to f
    displacement: Vector  # in a valley, the way on


class _Audit(NamedTuple):
    verdict: Array
    evaluations: Array
    nudges: Vector  # the next for each variable; once it is cleared, the one that cleared it
    cleared: list[Array]
    floor: Array  # the least nudge, for variables that are too near 0 to set their own
    near_change: Array  # the largest change of the gradient under the short nudges
    surviving: Array  # the share of the long nudge that the turns have left


def audit(point: Iterate, objective: Evaluator, settings: Settings, wanted: Array) -> Finding:
    state, precision = point.scalars, point.scalars.precision
    x_size = _vector.max_abs(point.x, precision.dtype)
    first_nudge = FIRST_NUDGE * precision.eps
    nudges = [
        -jnp.sign(gradient) * (first_nudge * jnp.abs(x) + jnp.finfo(x.dtype).tiny).astype(x.dtype)
        for x, gradient in zip(point.x, point.gradient, strict=True)
    ]
    sensitivity = _gain(point, nudges) / first_nudge  # the sum of |g x|

    def keep_going(audit: _Audit) -> Array:
        spent = stopping.is_spent(settings, state.nfev + audit.evaluations, reserve=0)
        return (audit.verdict < 0) & jnp.logical_not(spent)

    def look(audit: _Audit) -> _Audit:
        reach = jnp.where(audit.verdict == Verdict.LONG_NUDGE, LONG_NUDGE, 1).astype(x_size.dtype)
        moving = _vector.select(audit.verdict == Verdict.NUDGE, _uncleared(audit), audit.nudges)
        seen = objective.evaluate(_vector.add_scaled(point.x, reach, moving), state.course.unit)
        judged = _judge(audit, point, seen.gradient, x_size)
        if stopping.has_gtol(settings):  # then no verdict is a success, so spare the last check
            return judged
        turned, share = valley.turn(point, audit.nudges, seen.gradient, x_size)
        turning = (audit.verdict == Verdict.TURN) | (judged.verdict == Verdict.ROUNDING)
        # The long nudge may lack a soft part by chance, so the count starts after its turn.
        surviving = jnp.where(
            audit.verdict == Verdict.TURN, audit.surviving * share, jnp.sign(share)
        )
        exhausted = valley.is_exhausted(surviving, audit.evaluations)
        suspect = valley.is_still_suspect(state, sensitivity, surviving)
        lower = valley.is_lower(point, sensitivity, audit.nudges, seen)
        verdict = first_true(
            [
                (~turning, judged.verdict),
                (~valley.is_plausible(state, sensitivity), Verdict.ROUNDING),
                ((audit.verdict == Verdict.TURN) & lower, Verdict.VALLEY),
                (exhausted & suspect, Verdict.NOT_ROUNDING),
                (exhausted, Verdict.ROUNDING),
            ],
            Verdict.TURN,
        )
        nudges = _vector.select(verdict == Verdict.TURN, turned, judged.nudges)
        return judged._replace(verdict=verdict, nudges=nudges, surviving=surviving)

    first = _Audit(
        verdict=first_true([(wanted, Verdict.NUDGE)], Verdict.NOT_NEEDED),
        evaluations=0 * state.nit,  # on an Explicit mesh, vmap cannot carry a bare constant
        nudges=nudges,
        cleared=[jnp.zeros_like(leaf, bool) for leaf in point.x],
        floor=jnp.where(x_size > 0, first_nudge * x_size + precision.tiny, precision.eps**2),
        near_change=jnp.zeros_like(x_size),
        surviving=jnp.ones_like(x_size),
    )
    last = jax.lax.while_loop(keep_going, look, first)
    run_away = wanted & _has_run_away(state, x_size, sensitivity)
    verdict = first_true([(run_away, Verdict.RUNAWAY)], last.verdict)
    return Finding(
        verdict, last.evaluations, x_size, noise.from_rounding_x(state, sensitivity), last.nudges
    )


def _judge(audit: _Audit, point: Iterate, nudged_gradient: Vector, x_size: Array) -> _Audit:
    state, dtype = point.scalars, point.scalars.precision.dtype
    change = optax.tree.sub(nudged_gradient, point.gradient)
    largest_change = _vector.max_abs(change, dtype)
    floor = jnp.where(audit.evaluations + 1 >= OWN_NUDGES, audit.floor, 0)

    def is_cleared(before: Array, change: Array, nudged: Array) -> Array:
        # nudged - change is g, written so that XLA does not keep |g| as a vector of its own.
        return before | (jnp.abs(change) >= jnp.abs(nudged - change))

    def lengthen(nudge: Array, cleared: Array) -> Array:
        length = jnp.maximum(NUDGE_GROWTH * jnp.abs(nudge), like(floor, nudge))
        return jnp.where(cleared, nudge, jnp.sign(nudge) * length.astype(nudge.dtype))

    cleared = list(map(is_cleared, audit.cleared, change, nudged_gradient))
    new = audit._replace(
        evaluations=audit.evaluations + 1,
        nudges=list(map(lengthen, audit.nudges, cleared)),
        cleared=cleared,
        floor=jnp.maximum(audit.floor, NUDGE_GROWTH * floor),
        near_change=jnp.maximum(audit.near_change, largest_change),
    )
    length, gain = _vector.max_abs(_uncleared(new), dtype), _gain(point, _uncleared(new))
    negligible = stall.is_negligible(state, length, gain, x_size, stall.is_hopeless(state.watch))
    was_long = audit.verdict != Verdict.NUDGE
    verdict = first_true(
        [
            (was_long & (largest_change >= SMOOTH_GROWTH * audit.near_change), Verdict.ROUNDING),
            (was_long | ~jnp.isfinite(largest_change), Verdict.NOT_ROUNDING),
            (length == 0, Verdict.LONG_NUDGE),
            (negligible, Verdict.NUDGE),
        ],
        Verdict.NOT_ROUNDING,
    )
    return new._replace(verdict=verdict)


def _uncleared(audit: _Audit) -> Vector:
    return jax.tree.map(lambda done, nudge: jnp.where(done, 0, nudge), audit.cleared, audit.nudges)


def _gain(point: Iterate, nudges: Vector) -> Array:
    """How much these nudges lower f, to first order."""
    state = point.scalars
    return -_vector.dot(point.gradient, nudges, state.precision.dtype) * state.course.unit


def _has_run_away(state: Scalars, x_size: Array, sensitivity: Array) -> Array:
    """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
    watch, fun = state.watch, state.fun.astype(state.precision.dtype)
    grown = x_size * state.precision.eps**0.5 > jnp.maximum(watch.start_size, 1)
    return (
        grown & (sensitivity >= 0.5 * (watch.start_fun - fun)) & (fun < -jnp.abs(watch.start_fun))
    )
