"""Ends a round: updates the multipliers and the weights, undoes the round, or ends the solve."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._constrained import survey, verdict, watch
from scg_jax._constrained.duals import Duals, Visit
from scg_jax._constrained.penalty import Penalty, Rows
from scg_jax._constrained.survey import Scales
from scg_jax._constrained.verdict import Seen, Verdict
from scg_jax._core import vectors
from scg_jax._core.branch import once_if
from scg_jax._core.reduce import any_of, greatest
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Product, Total
from scg_jax._inputs.objective import Objective
from scg_jax._solver import starting
from scg_jax._solver.iterate import Iterate, PackedIterate
from scg_jax._solver.review import is_round_over
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

NEGLIGIBLE = 0.1  # of the widest gap: a row with less keeps its weight
DRIFT = 3.0  # the factor by which the scales must change a weight, as that spoils what was learned


def review(
    packed: PackedIterate, objective: Objective, penalty: Penalty, settings: Settings
) -> PackedIterate:
    packed = packed.evaluated()
    point, duals = packed.open(), packed.vectors.outer
    here, progress, scalars = Visit(point.x, point.aux), duals.progress.open(), point.scalars
    is_first, cost = progress.rounds == 0, survey.evaluations(penalty)
    violation = watch.gaps_of(here.real.rows, duals, duals.scales).violation
    is_far = violation > watch.LOST
    is_old = is_first | (progress.ending != Status.RUNNING) | survey.has_moved(duals.scales, here.x)
    is_old &= ~is_far & is_round_over(scalars)
    # A search for the least violation keeps its even scales, unless it has come to none.
    is_old &= ~progress.is_restoring | (violation < penalty.eps**0.5)
    is_short = jnp.asarray(
        criteria.is_out_of_evaluations(settings, scalars.nfev, jnp.where(is_old, cost, 0))
    )
    surveys = is_old & ~is_short

    def take_survey(last: Scales) -> Scales:
        return survey.survey(last, here.x, here.real, objective, penalty, settings.region)

    scales = once_if(surveys, take_survey, duals.scales)
    refuge = once_if(is_first, lambda _: here, duals.refuge)
    seen, widest = _look(point, refuge, scales, settings, is_far, is_short)
    judged = packed.scalars.derive(
        partial(verdict.judge, penalty.eps, settings), duals.progress, seen
    )
    found = judged.open()
    (x, aux), scales = once_if(found.retreats, lambda _: (refuge, duals.scales), (here, scales))
    duals = _for_next_round(duals, here.real.rows, scales, widest, found)._replace(
        refuge=once_if(found.is_refuge, lambda _: here, refuge),
        progress=packed.scalars.derive(lambda _, found: found.progress, judged),
    )
    taken = surveys.astype(jnp.int32)
    counts = {"nfev": scalars.nfev + taken * cost, "njev": scalars.njev + taken}
    point = point._replace(
        x=x, aux=aux, outer=duals, scalars=dataclasses.replace(scalars, **counts)
    )
    return PackedIterate.of(_go_on(point, found, settings))


def _look(
    point: Iterate, refuge: Visit, scales: Scales, settings: Settings, *flags: Array
) -> tuple[Seen, Array]:
    """Also returns the widest gap, in reaches."""
    rows, dtype, is_limited = point.aux[-1].rows, scales.fun.dtype, scales.reach < jnp.inf
    free = settings.region.face(point.x, point.gradient).only(point.gradient)
    slopes = jax.tree.map(lambda g, unit: jnp.abs(g).astype(dtype) * unit, free, scales.units)
    norms = rows.gap, point.outer.last_gap, jnp.maximum(refuge.real.rows.excess, 0)
    *found, widest = vectors.together(
        dtype,
        *(Total([watch.squares(part, scales)]) for part in norms),
        Product(*([watch.in_reaches(gap, scales)] for gap in norms[:2])),
        *(Largest([jnp.maximum(at.excess, 0) / scales.sizes]) for at in (rows, refuge.real.rows)),
        Largest([jnp.where(is_limited, rows.multipliers * scales.reach / scales.fun, 0)]),
        Total([jnp.where(is_limited, jnp.abs(rows.multipliers) * scales.sizes, 0)]),
        Largest([rows.gap / scales.reach]),
    )
    found[:3] = map(jnp.sqrt, found[:3])
    found.append(vectors.max_abs(slopes, dtype) * point.scalars.line.unit / scales.fun)
    gaps = watch.gaps_of(rows, point.outer, scales)
    return Seen._make((gaps, *found, criteria.optimality(point, settings), *flags)), widest


def _for_next_round(
    duals: Duals, rows: Rows, scales: Scales, widest: Array, found: Verdict
) -> Duals:
    is_wide = ~(jnp.abs(rows.gap) / scales.reach < NEGLIGIBLE * widest)
    weights = _rescaled(duals, rows, scales, found.progress.stiffness)
    weights *= found.relaxation * jnp.where(is_wide, found.growth, 1)
    multipliers = jnp.where(found.updates, rows.multipliers, duals.multipliers)
    # With one reach and one weight for all, the penalty is the sum of the squared violations.
    even = 0 * rows.gap + greatest(rows.excess)
    scales = vectors.select(found.restores, scales._replace(slopes=even, reach=even), scales)
    is_new = found.updates | (duals.progress.open().rounds == 0)
    return duals._replace(
        multipliers=jnp.where(found.restores, 0, multipliers),
        last_gap=jnp.where(is_new, rows.gap, jnp.where(found.retreats, jnp.inf, duals.last_gap)),
        scales=scales,
    ).with_weights(jnp.where(found.restores, scales.weights, weights))


def _rescaled(duals: Duals, rows: Rows, scales: Scales, stiffness: Array) -> Array:
    """A weight follows its scales down. Up, it may have gone ahead of them.

    Where a violated row is flat, as a sphere is at its centre, they say nothing of the way back.
    """
    old, new = duals.scales.weights, scales.weights
    kept = jnp.where(survey.is_flat(rows, scales), 1, jnp.fmin(new / old, 1))
    wanted = jnp.maximum(stiffness * new, duals.weights * kept)
    has_drifted = any_of((wanted > DRIFT * duals.weights) | (DRIFT * wanted < duals.weights))
    return jnp.where(has_drifted, wanted, duals.weights)


def _go_on(point: Iterate, found: Verdict, settings: Settings) -> Iterate:
    """With a fresh start for the next round, unless the solve has ended."""
    fresh = starting.reopen(point, settings, outdated=True)
    before, fun = point.scalars.monitor, point.scalars.fun.astype(point.scalars.precision.dtype)
    # How far f has come is a scale that a round from near its own minimum could not show.
    start_fun = jnp.where(found.retreats, jnp.inf, fun + jnp.abs(before.start_fun - fun))
    monitor = fresh.scalars.monitor._replace(start_fun=start_fun, start_size=before.start_size)
    scalars = dataclasses.replace(fresh.scalars, monitor=monitor)
    ended = dataclasses.replace(point.scalars, status=found.status, due=0 * point.scalars.due)
    return fresh._replace(scalars=vectors.select(found.status == Status.RUNNING, scalars, ended))
