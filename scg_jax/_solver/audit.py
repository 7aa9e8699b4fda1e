"""Decides whether rounding is what stopped progress, by looking at points near x.

1. Every variable is nudged downhill by a few rounding errors. It is cleared when that changes its
   own gradient by as much as the gradient's size; the others are nudged further, for as long as
   the nudge is negligible. So the noise of stiff variables cannot hide a soft one.
2. A kink would clear them all, so a long nudge checks that the gradient's change goes on growing.
3. So would the wall of a narrow valley. The long nudge is turned away from the steepest
   curvature a few times, and must not find a clearly lower f.

All three share one loop, so that the compiled program holds one copy of the objective for them.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Objective
from scg_jax._solver import noise, stall, stopping
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State, code, first_true
from scg_jax._vector import Vector, like

FIRST_NUDGE = 4  # rounding errors
NUDGE_GROWTH = 8
OWN_NUDGES = 3  # nudges in proportion to the variable, before the floor applies
LONG_NUDGE = 512  # times the nudge that cleared a variable
SMOOTH_GROWTH = 8  # the least that the gradient's change must grow by over the long nudge
TURNS = 8
SHORTEST_TURN = 1e-6  # relative to x: a minimum that is nearer than this has been found
CLEARLY_LOWER = 4  # times what the short nudges could change f by


class Verdict(enum.IntEnum):
    """The audit goes on while this is negative. From LONG_NUDGE it counts up, turn by turn."""

    NUDGE = -TURNS - 2
    LONG_NUDGE = -TURNS - 1
    ROUNDING = 0
    NOT_ROUNDING = 1
    RUNAWAY = 2
    NOT_NEEDED = 3


class Finding(NamedTuple):
    verdict: Array
    evaluations: Array
    x_size: Array


class _Audit(NamedTuple):
    verdict: Array
    evaluations: Array
    nudges: Vector  # for each variable, the next nudge; once cleared, minus the one that did it
    heading: Vector  # where to go next, in units of the nudges
    floor: Array  # the least nudge, for variables that are too near 0 to set their own
    near_change: Array  # the largest change of the gradient under the short nudges


def audit(state: State, objective: Objective, settings: Settings, wanted: Array) -> Finding:
    precision = state._precision
    x_size = _vector.max_abs(state._x, precision.dtype)
    first_nudge = FIRST_NUDGE * precision.eps
    # With a gtol no verdict is a success, and the dearer checks are not worth compiling.
    thorough = not stopping.has_gtol(settings)

    def keep_going(audit: _Audit) -> Array:
        spent = stopping.is_spent(settings, state.nfev + audit.evaluations, reserve=0)
        return (audit.verdict < 0) & jnp.logical_not(spent)

    def look(audit: _Audit) -> _Audit:
        seen = objective.evaluate(_nudged(state._x, audit))
        gradient = _vector.scale(1 / state._course.unit, seen.gradient)
        change = optax.tree.sub(gradient, state._gradient)
        judged = _judge(audit, state, change, x_size, thorough)
        return _turn(audit, judged, state, change, seen.fun) if thorough else judged

    first = _Audit(
        verdict=first_true([(wanted, Verdict.NUDGE)], Verdict.NOT_NEEDED),
        evaluations=code(0),
        nudges=[first_nudge * jnp.abs(leaf) + jnp.finfo(leaf.dtype).tiny for leaf in state._x],
        heading=[-jnp.sign(leaf) for leaf in state._gradient],
        floor=jnp.where(x_size > 0, first_nudge * x_size + precision.tiny, precision.eps**2),
        near_change=jnp.zeros((), precision.dtype),
    )
    last = jax.lax.while_loop(keep_going, look, first)
    verdict = first_true([(wanted & _has_run_away(state, x_size), Verdict.RUNAWAY)], last.verdict)
    return Finding(verdict, last.evaluations, x_size)


def _nudged(x: Vector, audit: _Audit) -> Vector:
    def shift(heading: Array, nudge: Array) -> Array:
        size = jnp.where(audit.verdict == Verdict.NUDGE, jnp.maximum(nudge, 0), -LONG_NUDGE * nudge)
        return heading * size.astype(heading.dtype)

    return optax.tree.add(x, list(map(shift, audit.heading, audit.nudges)))


def _judge(audit: _Audit, state: State, change: Vector, x_size: Array, thorough: bool) -> _Audit:
    dtype = state._precision.dtype
    largest_change = _vector.max_abs(change, dtype)

    floored = audit.evaluations + 1 >= OWN_NUDGES
    floor = jnp.where(floored, audit.floor, 0)

    def next_nudge(nudge: Array, change: Array, gradient: Array) -> Array:
        longer = jnp.maximum(NUDGE_GROWTH * nudge, like(floor, nudge))
        cleared = jnp.abs(change) >= jnp.abs(gradient)
        return jnp.where(nudge < 0, nudge, jnp.where(cleared, -nudge, longer))

    nudges = list(map(next_nudge, audit.nudges, change, state._gradient))
    remaining = [jnp.maximum(nudge, 0) for nudge in nudges]
    length = _vector.max_abs(remaining, dtype)
    last_chance = stall.is_hopeless(state._watch)
    negligible = stall.is_negligible(state, length, _effect(state, remaining), x_size, last_chance)
    smooth = largest_change >= SMOOTH_GROWTH * audit.near_change
    verdict = first_true(
        [
            (audit.verdict > Verdict.LONG_NUDGE, audit.verdict + 1),
            (
                (audit.verdict == Verdict.LONG_NUDGE) & smooth,
                Verdict.LONG_NUDGE + 1 if thorough else Verdict.ROUNDING,
            ),
            (
                (audit.verdict == Verdict.LONG_NUDGE) | ~jnp.isfinite(largest_change),
                Verdict.NOT_ROUNDING,
            ),
            (length == 0, Verdict.LONG_NUDGE),
            (negligible, Verdict.NUDGE),
        ],
        Verdict.NOT_ROUNDING,
    )
    return audit._replace(
        verdict=verdict,
        evaluations=audit.evaluations + 1,
        nudges=nudges,
        floor=jnp.maximum(audit.floor, NUDGE_GROWTH * floor),
        near_change=jnp.maximum(audit.near_change, largest_change),
    )


def _turn(old: _Audit, new: _Audit, state: State, change: Vector, value: Array) -> _Audit:
    """Take the part along the gradient's change out of the heading, and point it downhill."""
    dtype = state._precision.dtype
    was_long = old.verdict >= Verdict.LONG_NUDGE

    def in_nudges(vector: Vector) -> Vector:
        # Divided by typical sizes, so that products of these stay in range.
        typical = [nudge / like(-old.floor, nudge) for nudge in old.nudges]
        vector = _vector.scale(1 / new.near_change, vector)
        return [leaf * size.astype(leaf.dtype) for leaf, size in zip(vector, typical, strict=True)]

    steep = in_nudges(change)
    share = _vector.dot(old.heading, steep, dtype) / _vector.dot(steep, steep, dtype)
    turned = _vector.add_scaled(old.heading, -share, steep)
    uphill = _vector.dot(turned, in_nudges(state._gradient), dtype) > 0
    length = max(1, SHORTEST_TURN / (LONG_NUDGE * FIRST_NUDGE * state._precision.eps))
    factor = jnp.where(uphill, -length, length) / _vector.max_abs(turned, dtype)
    usable = was_long & jnp.isfinite(factor)

    margin = noise.level(state) - CLEARLY_LOWER * _effect(state, old.nudges)
    found_lower = was_long & (value < state.fun - margin)
    return new._replace(
        verdict=first_true([(found_lower, Verdict.NOT_ROUNDING)], new.verdict),
        heading=_vector.select(usable, _vector.scale(factor, turned), old.heading),
    )


def _effect(state: State, lengths: Vector) -> Array:
    """The most that moving each variable by its length changes f by, to first order."""
    sizes = [jnp.abs(leaf) for leaf in state._gradient]
    return _vector.dot(sizes, lengths, state._precision.dtype) * state._course.unit


def _has_run_away(state: State, x_size: Array) -> Array:
    """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
    watch = state._watch
    grown = x_size * state._precision.eps**0.5 > jnp.maximum(watch.start_size, 1)
    still_steep = _effect(state, [jnp.abs(leaf) for leaf in state._x]) >= 0.5 * (
        watch.start_fun - state.fun
    )
    return grown & still_steep & (state.fun < -jnp.abs(watch.start_fun))
