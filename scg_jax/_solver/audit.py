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
from scg_jax._problem.objective import Objective
from scg_jax._solver import noise, stall, stopping, valley
from scg_jax._solver.settings import Settings
from scg_jax._solver.iterate import Iterate, code, first_true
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


class _Audit(NamedTuple):
    verdict: Array
    evaluations: Array
    nudges: Vector  # for each variable, the next nudge; once cleared, minus the one that did it
    floor: Array  # the least nudge, for variables that are too near 0 to set their own
    near_change: Array  # the largest change of the gradient under the short nudges
    heading: valley.Heading | None


def audit(point: Iterate, objective: Objective, settings: Settings, wanted: Array) -> Finding:
    precision = point.scalars.precision
    x_size = _vector.max_abs(point.x, precision.dtype)
    sensitivity = _effect(point, [jnp.abs(leaf) for leaf in point.x])
    first_nudge = FIRST_NUDGE * precision.eps

    def keep_going(audit: _Audit) -> Array:
        spent = stopping.is_spent(settings, point.scalars.nfev + audit.evaluations, reserve=0)
        return (audit.verdict < 0) & jnp.logical_not(spent)

    def look(audit: _Audit) -> _Audit:
        displacement = _displacement(audit, point)
        seen = objective.evaluate(optax.tree.add(point.x, displacement), point.scalars.course.unit)
        change = optax.tree.sub(seen.gradient, point.gradient)
        judged = _judge(audit, point, change, x_size)
        if audit.heading is None:
            return judged
        heading = valley.turn(audit.heading, point, displacement, change, x_size)
        turning = (audit.verdict == Verdict.TURN) | (judged.verdict == Verdict.ROUNDING)
        finished = valley.has_vanished(heading) | (audit.evaluations >= valley.MAX_TURNS)
        verdict = first_true(
            [
                (~turning, judged.verdict),
                (~valley.is_plausible(point, sensitivity), Verdict.ROUNDING),
                (valley.is_lower(point, sensitivity, displacement, seen), Verdict.VALLEY),
                (finished, Verdict.ROUNDING),
            ],
            Verdict.TURN,
        )
        surviving = jnp.where(turning, heading.surviving, 1)
        return judged._replace(verdict=verdict, heading=heading._replace(surviving=surviving))

    heading = valley.Heading(optax.tree.zeros_like(point.x), jnp.ones_like(x_size))
    first = _Audit(
        verdict=first_true([(wanted, Verdict.NUDGE)], Verdict.NOT_NEEDED),
        evaluations=code(0),
        nudges=[first_nudge * jnp.abs(leaf) + jnp.finfo(leaf.dtype).tiny for leaf in point.x],
        floor=jnp.where(x_size > 0, first_nudge * x_size + precision.tiny, precision.eps**2),
        near_change=jnp.zeros_like(x_size),
        # With a gtol no verdict is a success, so the last check is not worth compiling.
        heading=None if stopping.has_gtol(settings) else heading,
    )
    last = jax.lax.while_loop(keep_going, look, first)
    run_away = wanted & _has_run_away(point, x_size, sensitivity)
    verdict = first_true([(run_away, Verdict.RUNAWAY)], last.verdict)
    return Finding(
        verdict, last.evaluations, x_size, noise.from_rounding_x(point.scalars, sensitivity)
    )


def _displacement(audit: _Audit, point: Iterate) -> Vector:
    def downhill(gradient: Array, nudge: Array) -> Array:
        size = jnp.where(audit.verdict == Verdict.NUDGE, jnp.maximum(nudge, 0), -LONG_NUDGE * nudge)
        return -jnp.sign(gradient) * size.astype(gradient.dtype)

    nudged = list(map(downhill, point.gradient, audit.nudges))
    if audit.heading is None:
        return nudged
    return _vector.select(audit.verdict == Verdict.TURN, audit.heading.displacement, nudged)


def _judge(audit: _Audit, point: Iterate, change: Vector, x_size: Array) -> _Audit:
    dtype = point.scalars.precision.dtype
    largest_change = _vector.max_abs(change, dtype)

    floored = audit.evaluations + 1 >= OWN_NUDGES
    floor = jnp.where(floored, audit.floor, 0)

    def next_nudge(nudge: Array, change: Array, gradient: Array) -> Array:
        longer = jnp.maximum(NUDGE_GROWTH * nudge, like(floor, nudge))
        cleared = jnp.abs(change) >= jnp.abs(gradient)
        return jnp.where(nudge < 0, nudge, jnp.where(cleared, -nudge, longer))

    nudges = list(map(next_nudge, audit.nudges, change, point.gradient))
    remaining = [jnp.maximum(nudge, 0) for nudge in nudges]
    length = _vector.max_abs(remaining, dtype)
    last_chance = stall.is_hopeless(point.scalars.watch)
    negligible = stall.is_negligible(
        point.scalars, length, _effect(point, remaining), x_size, last_chance
    )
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
    return audit._replace(
        verdict=verdict,
        evaluations=audit.evaluations + 1,
        nudges=nudges,
        floor=jnp.maximum(audit.floor, NUDGE_GROWTH * floor),
        near_change=jnp.maximum(audit.near_change, largest_change),
    )


def _effect(point: Iterate, lengths: Vector) -> Array:
    """The most that moving each variable by its length changes f by, to first order."""
    sizes = [jnp.abs(leaf) for leaf in point.gradient]
    return _vector.dot(sizes, lengths, point.scalars.precision.dtype) * point.scalars.course.unit


def _has_run_away(point: Iterate, x_size: Array, sensitivity: Array) -> Array:
    """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
    watch, fun = point.scalars.watch, point.scalars.fun.astype(point.scalars.precision.dtype)
    grown = x_size * point.scalars.precision.eps**0.5 > jnp.maximum(watch.start_size, 1)
    return (
        grown & (sensitivity >= 0.5 * (watch.start_fun - fun)) & (fun < -jnp.abs(watch.start_fun))
    )
