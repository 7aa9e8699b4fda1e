"""Judges the end of a round, from scalars alone.

A local minimum of the augmented Lagrangian that leaves no gap is one of the real problem: at any
feasible point nearby, f is no lower than the Lagrangian, and at that point the two are equal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._constrained.duals import Progress, closed
from scg_jax._constrained.watch import SLOW, Gaps, is_long
from scg_jax._core.status import Status
from scg_jax._solver.iterate import Scalars, first_true
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

STUCK = 0.9  # of the last round's gap: with a wider one, a round has led nowhere
REVERSED = 0.5  # a cosine
NOISY = 8  # times the tolerance, for a gap that a round solved in full cannot close
TRAVELLING = 30.0
GROWTH = 10.0  # of a weight
MAX_ENDINGS, MAX_RETREATS, MAX_RELAXATIONS = 60, 12, 2


class Seen(NamedTuple):
    """The rows at the end of a round, and at the refuge."""

    gaps: Gaps
    gap: Array  # these three are norms, in reaches
    last_gap: Array
    refuge: Array  # its violation
    overlap: Array  # the product of the two gaps
    relative: Array  # the largest violation over its row's size
    refuge_relative: Array
    pull: Array  # of the largest multiplier, over that of f
    work: Array  # the sum of each multiplier times its row's size
    slope: Array  # the Lagrangian's largest, over a unit of a free variable and that of f
    optimality: Array  # what a gtol is for
    is_far: Array  # beyond the limits, by the last scales
    is_short: Array  # of evaluations


class Verdict(NamedTuple):
    status: Array
    updates: Array  # the multipliers
    retreats: Array  # to the refuge
    restores: Array  # the next round seeks the least violation, in the user's own units
    is_refuge: Array  # whether this point becomes that
    growth: Array  # of the weights of the rows with wide gaps
    relaxation: Array  # of all
    progress: Progress


def judge(eps: float, settings: Settings, scalars: Scalars, old: Progress, seen: Seen) -> Verdict:
    ending, gaps, is_first = old.ending, seen.gaps, old.rounds == 0
    has_ended = (ending != Status.RUNNING) & ~is_first
    # While x has far more to gain than the update gave it, its gaps say nothing of the weights.
    is_slow = (seen.gap > SLOW * seen.last_gap) & (old.gain <= TRAVELLING * gaps.last_gain)
    is_slow &= old.rounds > 1
    # A loose round may leave a gap that is only its error, which the next one has to take back.
    is_excused = is_slow & (seen.overlap < -REVERSED * seen.gap * seen.last_gap) & ~old.is_excused
    # A row may be noisier than its dtype, and a search without safeguards finds half of the digits.
    loosest = NOISY * closed(eps) if settings.method.traits.safeguarded else eps**0.5
    is_noise = is_slow & (gaps.relative <= jnp.where(has_ended, loosest, 2 * closed(eps)))
    tolerance = jnp.where(is_noise, jnp.minimum(2 * gaps.relative, loosest), old.tolerance)
    is_closed = (gaps.relative <= tolerance) & ~is_first & ~old.is_restoring
    is_slow &= ~is_closed & ~is_excused
    is_stuck = is_slow & (seen.gap > STUCK * seen.last_gap)
    # Only a round that is solved in full can leave a saddle, or show that x is immovable.
    is_strict = is_stuck & (old.is_stuck | has_ended)
    is_violated, is_worse = ~(seen.relative <= eps**0.5), gaps.violation > seen.refuge
    has_strayed = is_violated & (gaps.violation > 2 * seen.refuge)
    # The pull of f is by now lost beside that of the rows, and still x does not move.
    is_immovable = is_stuck & has_ended & old.is_strict & (seen.pull > eps**-0.5)
    is_immovable &= ~old.is_restoring
    has_blown_up = (ending == Status.UNBOUNDED) | (ending == Status.NONFINITE)
    is_lost = seen.is_far | (has_blown_up & is_violated)
    is_lost |= has_strayed & (is_immovable | (ending == Status.LINE_SEARCH_FAILED))
    is_lost &= ~is_first & ~old.is_restoring

    if settings.tests_curvature:
        # Heavy weights make noise, which the inner solve allows for and the real problem has not.
        # It is in the multipliers too, so lighter weights get a try even where it would do.
        allowed = jnp.where(old.relaxations > 0, eps ** (1 / 3), eps**0.5) * (1 + seen.pull)
        has_passed = (ending == Status.CONVERGED) & (seen.slope <= allowed)
    else:
        has_passed = criteria.is_converged(scalars, settings, seen.optimality)
    is_settled = has_ended & is_closed & ~is_lost
    relaxes = is_settled & ~has_passed & ~has_blown_up & (old.relaxations < MAX_RELAXATIONS)
    is_spent = (old.endings >= MAX_ENDINGS) | (is_lost & (old.retreats >= MAX_RETREATS))
    was_never_met = is_violated & (seen.refuge_relative > eps**0.5)
    restores = is_immovable & ~is_lost & was_never_met
    is_restored = old.is_restoring & has_ended
    gives_up = is_spent | (is_immovable & ~is_lost & ~restores) | (is_restored & is_violated)
    is_least = (ending != Status.LINE_SEARCH_FAILED) | (not settings.method.traits.safeguarded)
    failure = first_true([(ending == Status.CONVERGED, Status.PRECISION_LIMIT)], ending)
    status = first_true(
        [
            (is_first & (ending == Status.NONFINITE), Status.NONFINITE),
            (seen.is_short, Status.MAX_EVALS),
            (is_settled & has_passed, Status.CONVERGED),
            (is_restored & is_violated & is_least, Status.INFEASIBLE),
            ((is_settled & ~relaxes) | (has_blown_up & (~is_lost | is_spent)), failure),
            (is_spent & seen.is_far, Status.UNBOUNDED),  # as f has outweighed every penalty
            (gives_up & is_violated, Status.LINE_SEARCH_FAILED),
            (gives_up, Status.PRECISION_LIMIT),
        ],
        Status.RUNNING,
    )

    goes_on, one = status == Status.RUNNING, jnp.ones_like(tolerance)
    is_solved = has_ended | old.is_solved | ~is_long(scalars, old)
    updates = goes_on & is_solved & ~is_lost & ~is_first & ~old.is_restoring
    growth = jnp.where(is_lost | (updates & is_slow), GROWTH, one)
    growth = jnp.where(updates & is_stuck & has_ended & old.is_strict, GROWTH**2, growth)
    is_restoring = restores | (old.is_restoring & ~has_ended)
    offset = jnp.copysign(seen.work, scalars.fun - old.offset)
    progress = old._replace(
        rounds=_counted(old.rounds, ~seen.is_short),
        began_at=scalars.nit,
        ending=0 * ending,
        is_closed=is_closed,
        is_strict=(jnp.where(is_solved, is_strict, old.is_strict) & ~is_lost) | is_restoring,
        is_stuck=jnp.where(is_solved, is_stuck, old.is_stuck),
        is_excused=is_excused,
        is_restoring=is_restoring,
        gain=0 * one,
        recent_gain=0 * one,
        step=jnp.where(is_lost | restores, 0, old.step / growth),
        tolerance=tolerance,
        stiffness=old.stiffness * jnp.where(relaxes, 1 / GROWTH, 1),
        offset=jnp.where(is_restoring, 0, jnp.where(is_lost | ~goes_on, old.offset, offset)),
        endings=_counted(old.endings, has_ended),
        retreats=_counted(old.retreats, is_lost),
        relaxations=_counted(old.relaxations, relaxes),
    )
    return Verdict(
        status=status,
        updates=updates,
        retreats=(is_lost & ~seen.is_short) | (gives_up & is_violated & is_worse),
        restores=restores & goes_on,
        is_refuge=~is_worse & ~is_lost,
        growth=jnp.where(goes_on, growth, 1),
        relaxation=jnp.where(goes_on & relaxes, GROWTH**-2, one),
        progress=progress,
    )


def _counted(count: Array, has_happened: Array) -> Array:
    return count + has_happened.astype(count.dtype)
