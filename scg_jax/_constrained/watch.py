"""Decides, after each iteration, whether a round is over."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._constrained.duals import Duals, Progress
from scg_jax._constrained.penalty import Rows
from scg_jax._constrained.survey import Scales
from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Total
from scg_jax._solver.iterate import Due, PackedIterate, Scalars, first_true
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.stopping import criteria

LOOSENESS = 0.03  # of what the multipliers can gain: what a round may leave for x to gain
SLOW = 0.4  # of the last round's gap: a wider one calls for more weight
# Such a round may have only itself to blame, so it must take a few steps and leave far less.
CAREFUL, CAREFUL_STEPS = 1e-3, 3
NEARLY = 64  # times the tolerance
LOST = 4.0  # reaches beyond a limit, from where a round is undone
LONG_ROUND = 30  # iterations, on top of all earlier ones, after which the scales are checked


class Gaps(NamedTuple):
    gain: Array  # that of an update of the multipliers, in f
    last_gain: Array  # the same for the gaps that the last round left
    relative: Array  # the largest, over its row's size
    violation: Array  # their root mean square, in reaches


def gaps_of(rows: Rows, duals: Duals, scales: Scales) -> Gaps:
    # A gap is added to its shift. One that is lost beside a larger shift needs more weight.
    sizes = scales.sizes + jnp.minimum(jnp.abs(duals.shifts), scales.slopes)
    gain, last_gain, relative, violation = vectors.together(
        rows.gap.dtype,
        *(Total([duals.weights * gap * gap / 2]) for gap in (rows.gap, duals.last_gap)),
        Largest([rows.gap / sizes]),
        Total([squares(jnp.maximum(rows.excess, 0), scales)]),
    )
    return Gaps(gain, last_gain, relative, jnp.sqrt(violation))


def squares(column: Array, scales: Scales) -> Array:
    """Their sum is the mean square, in reaches. Among many rows, some reach is always far out."""
    return in_reaches(column, scales) ** 2


def in_reaches(column: Array, scales: Scales) -> Array:
    return jnp.where(scales.reach < jnp.inf, column / scales.reach, 0) * column.size**-0.5


def is_long(scalars: Scalars, progress: Progress) -> Array:
    return scalars.nit > 2 * progress.began_at + LONG_ROUND


def watch(packed: PackedIterate, wanted: Array) -> PackedIterate:
    """If it is, a review is due, and holds back any end that the inner solve has come to."""
    duals: Duals = packed.vectors.outer
    gaps = gaps_of(packed.vectors.aux[-1].rows, duals, duals.scales)
    progress = packed.scalars.derive(
        _after_step, duals.progress, gaps, replaces=duals.progress, when=wanted
    )
    scalars = packed.scalars.updated(_with_round_due, progress, gaps.violation, when=wanted)
    return PackedIterate(packed.vectors._replace(outer=duals._replace(progress=progress)), scalars)


def hold_back_end(packed: PackedIterate) -> PackedIterate:
    """The same after an examination, which takes no step."""
    duals: Duals = packed.vectors.outer
    progress = packed.scalars.derive(_with_ending, duals.progress, replaces=duals.progress)
    scalars = packed.scalars.updated(partial(_review_if, False), progress)
    return PackedIterate(packed.vectors._replace(outer=duals._replace(progress=progress)), scalars)


def _with_ending(scalars: Scalars, progress: Progress) -> Progress:
    ending = first_true([(criteria.is_paused(scalars), Status.RUNNING)], scalars.status)
    return progress._replace(ending=ending)


def _after_step(scalars: Scalars, progress: Progress, gaps: Gaps) -> Progress:
    """Gains come from slopes, as the last rounds' are far below the noise in f."""
    step, line = scalars.step, scalars.line
    accepted, steps = step.phase == Phase.ACCEPTED, scalars.nit - progress.began_at
    gain = jnp.where(accepted, step.gain(line.unit), 0)
    # A solve that has taken many steps is slow, and has about a quarter of them still to gain.
    kept = jnp.maximum(1 - 4 / steps.astype(gain.dtype), 0) * progress.recent_gain
    is_slow = gaps.gain > SLOW**2 * gaps.last_gain
    # Further from the end, a stall is a poor metric's, which an examination mends.
    is_at_rounding = (scalars.due == Due.STALLED) & (gaps.relative <= NEARLY * progress.tolerance)
    is_solved = accepted & jnp.where(
        is_slow,
        (steps >= CAREFUL_STEPS) & (kept + gain <= CAREFUL * gaps.gain),
        kept + gain * jnp.fmin(line.gg / progress.gg, 1) <= LOOSENESS * gaps.gain,
    )
    return _with_ending(scalars, progress)._replace(
        is_solved=is_solved | (line.gg == 0) | (~is_slow & is_at_rounding),
        is_closed=gaps.relative <= progress.tolerance,
        gain=progress.gain + gain,
        recent_gain=kept + gain,
        gg=line.gg,
        step=jnp.where(accepted, step.alpha / line.unit, progress.step),
    )


def _with_round_due(scalars: Scalars, progress: Progress, violation: Array) -> Scalars:
    is_over = progress.is_solved & ~progress.is_closed & ~progress.is_strict
    is_over |= (progress.rounds == 0) | (violation > LOST)
    is_over |= is_long(scalars, progress)
    # A new round is much like the last, and so should its first step be.
    is_warm = (scalars.step.phase == Phase.STARTED) & (progress.step > 0)
    guess = jnp.where(is_warm, progress.step * scalars.line.unit, scalars.line.guess)
    scalars = dataclasses.replace(scalars, line=scalars.line._replace(guess=guess))
    return _review_if(is_over & (scalars.status != Status.MAX_EVALS), scalars, progress)


def _review_if(is_over: Array | bool, scalars: Scalars, progress: Progress) -> Scalars:
    is_over |= progress.ending != Status.RUNNING
    return dataclasses.replace(
        scalars,
        status=first_true([(is_over, Status.RUNNING)], scalars.status),
        due=first_true([(is_over, Due.ROUND)], scalars.due),
    )
