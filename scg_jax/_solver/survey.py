"""Evaluations outside a line search: the start, and the audit of a stall.

The audit decides whether rounding is what stopped progress. It nudges every variable downhill by
a few rounding errors. A variable is cleared when that changes its own gradient by as much as the
gradient's size; the others are nudged further, for as long as the nudge is negligible. Testing
each variable alone keeps the noise of stiff ones from hiding a soft one that is far from its best.
A kink would clear them all, so one long nudge then checks that the gradient goes on growing.

Both jobs share one loop, so that the compiled program holds one copy of the objective for them.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation, Objective
from scg_jax._solver import stall, stopping
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import Course, Pending, State, Watch, code, first_true
from scg_jax._status import Status
from scg_jax._vector import Vector, like, select

FIRST_STEP = 0.01  # relative to max|x|
FIRST_NUDGE = 4  # rounding errors
NUDGE_GROWTH = 8
LONG_NUDGE = 256  # times the nudge that cleared a variable
SMOOTH_GROWTH = 8  # the least that the gradient's change must grow by over the long nudge
MAX_STRIKES = 3


class Phase(enum.IntEnum):
    START = 0
    NUDGE = 1
    LONG_NUDGE = 2
    STARTED = 3  # this and the later ones are final
    ROUNDING = 4
    NOT_ROUNDING = 5
    OUT_OF_EVALUATIONS = 6


class _Survey(NamedTuple):
    phase: Array
    count: Array
    point: Evaluation
    nudges: Vector  # for each variable, the next nudge; once cleared, minus the one that did it
    floor: Array  # the least nudge, for variables too near 0 to set their own
    near_change: Array  # the largest change of the gradient under the short nudges


def survey(state: State, objective: Objective, settings: Settings) -> State:
    """Do the state's pending work, and leave it ready for a search along -g, or finished."""
    precision, dtype = state._precision, state._precision.dtype
    starting = state._pending == Pending.START
    unit = jnp.where(starting, 1, state._course.unit)
    x_size = _vector.max_abs(state._x, dtype)
    first_nudge = FIRST_NUDGE * precision.eps

    def look(survey: _Survey) -> _Survey:
        shift = _downhill_shift(survey)
        seen = objective.evaluate(jax.tree.map(jnp.add, state._x, shift))
        seen = seen._replace(gradient=_vector.scale(1 / unit, seen.gradient))
        survey = _judge(survey, state, seen, x_size)
        spent = stopping.is_spent(settings, state.nfev + survey.count, reserve=0)
        out = spent & (survey.phase < Phase.STARTED)
        return survey._replace(phase=first_true([(out, Phase.OUT_OF_EVALUATIONS)], survey.phase))

    first = _Survey(
        phase=first_true(
            [
                (stopping.is_spent(settings, state.nfev, reserve=0), Phase.OUT_OF_EVALUATIONS),
                (starting, Phase.START),
            ],
            Phase.NUDGE,
        ),
        count=jnp.zeros((), jnp.int32),
        point=Evaluation(state.fun, state._gradient, state._aux),
        nudges=[first_nudge * jnp.abs(leaf) + jnp.finfo(leaf.dtype).tiny for leaf in state._x],
        floor=first_nudge * jnp.maximum(jnp.where(x_size > 0, x_size, precision.eps), precision.tiny / precision.eps),
        near_change=jnp.zeros((), dtype),
    )
    last = jax.lax.while_loop(lambda survey: survey.phase < Phase.STARTED, look, first)
    return _conclude(state, settings, last, x_size)


def _downhill_shift(survey: _Survey) -> Vector:
    def shift(gradient: Array, nudge: Array) -> Array:
        short = jnp.where(survey.phase == Phase.NUDGE, jnp.maximum(nudge, 0), 0)
        size = jnp.where(survey.phase == Phase.LONG_NUDGE, -LONG_NUDGE * nudge, short)
        return -jnp.sign(gradient) * size.astype(gradient.dtype)

    return list(map(shift, survey.point.gradient, survey.nudges))


def _judge(survey: _Survey, state: State, seen: Evaluation, x_size: Array) -> _Survey:
    dtype, gradient = state._precision.dtype, survey.point.gradient
    changes = [jnp.abs(new - old) for new, old in zip(seen.gradient, gradient, strict=True)]
    largest_change = _vector.max_abs(changes, dtype)

    def next_nudge(nudge: Array, change: Array, gradient: Array) -> Array:
        longer = jnp.maximum(NUDGE_GROWTH * nudge, like(survey.floor, nudge))
        updated = jnp.where(change >= jnp.abs(gradient), -nudge, longer)
        return jnp.where((nudge > 0) & (survey.phase == Phase.NUDGE), updated, nudge)

    nudges = list(map(next_nudge, survey.nudges, changes, gradient))
    remaining = [jnp.maximum(nudge, 0) for nudge in nudges]
    length = _vector.max_abs(remaining, dtype)
    gain = _vector.dot([jnp.abs(leaf) for leaf in gradient], remaining, dtype) * state._course.unit
    worth_trying = stall.is_negligible(state, length, gain, x_size) & jnp.isfinite(largest_change)
    smooth = largest_change >= SMOOTH_GROWTH * survey.near_change
    phase = first_true(
        [
            (survey.phase == Phase.START, Phase.STARTED),
            ((survey.phase == Phase.LONG_NUDGE) & smooth, Phase.ROUNDING),
            (survey.phase == Phase.LONG_NUDGE, Phase.NOT_ROUNDING),
            (length == 0, Phase.LONG_NUDGE),
            (worth_trying, Phase.NUDGE),
        ],
        Phase.NOT_ROUNDING,
    )
    return _Survey(
        phase=phase,
        count=survey.count + 1,
        point=select(survey.phase == Phase.START, seen, survey.point),
        nudges=nudges,
        floor=NUDGE_GROWTH * survey.floor,
        near_change=jnp.maximum(survey.near_change, largest_change),
    )


def _conclude(state: State, settings: Settings, survey: _Survey, x_size: Array) -> State:
    precision, dtype = state._precision, state._precision.dtype
    started = survey.phase == Phase.STARTED
    fun = survey.point.fun.astype(dtype)
    largest = _vector.max_abs(survey.point.gradient, dtype)
    finite = jnp.isfinite(fun) & _vector.all_finite(survey.point.gradient + state._x)

    rescale = jnp.where(started & finite, _power_of_two_near(largest, precision.tiny), 1)
    unit = jnp.where(started, rescale, state._course.unit)
    gradient = _vector.scale(1 / rescale, survey.point.gradient)
    gg = _vector.dot(gradient, gradient, dtype)

    # Moving only the variables that the audit did not clear frees them from the others' noise.
    any_left = _vector.max_abs([jnp.maximum(nudge, 0) for nudge in survey.nudges], dtype) > 0
    direction = [
        jnp.where((nudge > 0) | ~any_left, -leaf, 0)
        for leaf, nudge in zip(gradient, survey.nudges, strict=True)
    ]
    dd = _vector.dot(direction, direction, dtype)
    guess = FIRST_STEP * jnp.where(x_size > 0, x_size, 1) / _vector.max_abs(direction, dtype)
    count = jnp.zeros((), jnp.int32)
    zero = jnp.zeros((), dtype)
    x_norm = x_size * sum(leaf.size for leaf in state._x) ** 0.5

    old = state._watch
    fresh = Watch(
        start_fun=fun,
        start_size=x_size,
        gradient_scale=jnp.fmax(old.gradient_scale, largest),
        measured_noise=zero,
        x_norm=x_norm,
        record_fun=fun,
        record_gg=gg,
        idle=zero,
        strikes=count,
    )
    watch = select(started, fresh, old._replace(x_norm=x_norm, idle=zero, strikes=old.strikes + 1))
    state = dataclasses.replace(
        state,
        fun=survey.point.fun,
        nfev=state.nfev + survey.count,
        njev=state.njev + survey.count,
        _gradient=gradient,
        _direction=direction,
        _aux=survey.point.aux,
        _pending=code(Pending.NOTHING),
        _course=Course(unit, -dd, gg, dd, guess, count, count),
        _watch=watch,
    )
    status = first_true(
        [
            (~finite, Status.NONFINITE),
            (survey.phase == Phase.OUT_OF_EVALUATIONS, Status.MAX_EVALS),
            (started & (largest <= stopping.tolerance(state, settings)), Status.CONVERGED),
            (survey.phase == Phase.ROUNDING, Status.PRECISION_LIMIT),
            (watch.strikes >= MAX_STRIKES, Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    return dataclasses.replace(state, status=status)


def _power_of_two_near(value: Array, tiny: float) -> Array:
    """Within a factor of two of the value, as long as it and its reciprocal are normal numbers."""
    clipped = jnp.clip(value, tiny, 1 / tiny)
    bits = jnp.finfo(value.dtype)
    as_integer = jax.lax.bitcast_convert_type(clipped, jnp.dtype(f"int{bits.bits}"))
    return jax.lax.bitcast_convert_type(as_integer >> bits.nmant << bits.nmant, value.dtype)
