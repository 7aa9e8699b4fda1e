"""Judges a point by its model: whether it is a minimum, and whether to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.status import Status
from scg_jax._solver.curvature.evidence import Evidence, EvidenceByVariable
from scg_jax._solver.curvature.model import MAX_ESCAPES, ModelScalars, is_known_convex
from scg_jax._solver.curvature.sizes import Sizes
from scg_jax._solver.iterate import Due, ExaminationRecord, Scalars, first_true
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise
from scg_jax._solver.stopping.termination import Findings, Resolution

PROGRESS = 1e-4  # the least share of the promised gain that f must fall by
AGREEMENT = 0.05  # relative, of the soft curvatures at two points


class Verdict(NamedTuple):
    status: Array
    record: ExaminationRecord  # what the next examination should know
    undetermined: Array
    noise: Array  # in f, as far as the model shows it


def judge(
    settings: Settings, scalars: Scalars, model: ModelScalars, sizes: Sizes, njev: Array
) -> Verdict:
    """The model took `njev` gradients."""
    termination, before = settings.termination, scalars.examination
    seen = (EvidenceByVariable if termination.tests_curvature else Evidence)(scalars, model, sizes)
    stalled = (scalars.due == Due.STALLED) | termination.counts_as_stall(seen.gradient_is_noise)
    in_budget = criteria.can_measure(scalars, settings, njev)
    record = _track_progress(seen, stalled, in_budget)

    has_tried = (record.escapes >= MAX_ESCAPES) & ~model.escaping & ~seen.is_on_concave_slope
    is_convex = model.complete & model.is_searched & ((model.negative_curvature == 0) | has_tried)
    is_convex &= seen.level < jnp.inf  # or else xhx has overflowed, and would excuse anything
    found = Findings(
        is_convex=is_convex,
        gain_below_noise=(seen.gain + seen.hidden_gain <= seen.level) & seen.is_gain_credible,
        is_near=is_convex & (seen.hidden_gain <= seen.level) & seen.is_near & seen.is_gain_credible,
        stalled_too_often=record.stalls >= termination.max_stalls,
        resolution=_resolution(seen) if isinstance(seen, EvidenceByVariable) else None,
    )
    passed, ended = termination.judge(scalars, found)
    # Beside a pole, xhx is huge but is no noise, and searches that allowed for it would climb.
    is_real = not termination.tests_curvature or seen.is_gain_credible & ~seen.is_on_concave_slope
    record = record._replace(
        xhx=jnp.where(is_real, seen.xhx, 0),
        stiffness=jnp.where(model.complete, model.stiffness * scalars.line.unit, before.stiffness),
        passed=passed,
        is_singular=model.is_singular,
        has_run_away=seen.has_run_away,
    )
    cases = [
        ((ended | found.stalled_too_often) & record.has_run_away, Status.UNBOUNDED),
        (ended, termination.at_precision_limit),
    ]
    verdict = Verdict(scalars.status, record, ended & False, noise.from_xhx(scalars, record.xhx))
    if isinstance(seen, EvidenceByVariable):
        verdict = _with_what_success_needs(verdict, seen, found)
        # Noise explains the slope, but the dtype cannot show that a soft direction hides no gain.
        is_noise = is_convex & (seen.gain <= seen.level) & (seen.open_gain <= jnp.abs(seen.fun))
        cases.append((found.stalled_too_often & is_noise, Status.PRECISION_LIMIT))
    cases.append((found.stalled_too_often, Status.LINE_SEARCH_FAILED))
    return verdict._replace(status=first_true(cases, Status.RUNNING))


def _resolution(seen: EvidenceByVariable) -> Resolution:
    is_refined = (seen.is_resolved | seen.is_step_slight) & ~seen.has_fallen
    is_resolved = jnp.where(seen.scalars.examination.is_refining, is_refined, seen.is_resolved)
    return Resolution(
        is_resolved=is_resolved | seen.has_vanished,
        gradient_is_noise=seen.gradient_is_noise,
        f_has_fallen=seen.has_fallen,
        has_vanished=seen.has_vanished,
        is_polished=seen.is_polished,
        open_gain_is_noise=seen.is_open_gain_noise,
    )


def _with_what_success_needs(
    verdict: Verdict, seen: EvidenceByVariable, found: Findings
) -> Verdict:
    assert found.resolution is not None
    is_resolved = found.resolution.is_resolved
    scalars, model, record = seen.scalars, seen.model, verdict.record
    before, is_saddle = scalars.examination, model.negative_curvature < 0
    is_proven = model.complete & model.is_searched & ~is_known_convex(scalars, seen.level)
    convex_at = jnp.where(is_proven, seen.fun, before.convex_at)
    # What an inexact x gives to a flat direction changes with the gradient. Real curvature stays.
    is_reproduced = jnp.abs(model.softness - before.softness) <= AGREEMENT
    is_reproduced &= before.is_reproduced | (jnp.abs(seen.gain - before.last_gain) > seen.gain / 2)
    is_coupled = model.has_factor & model.complete & ~model.is_searched & (seen.gain <= seen.level)
    is_low = found.is_convex & found.gain_below_noise
    record = record._replace(
        doubts_autodiff=(record.stalls == 1) & ~record.passed & ~is_low,
        is_final=record.passed & is_resolved & ~model.may_be_singular & ~seen.has_vanished,
        is_refining=record.passed & ~is_resolved,
        convex_at=jnp.where(is_saddle, jnp.inf, convex_at),
        softness=model.softness,
        last_gain=seen.gain,
        is_reproduced=is_reproduced,
        has_soft_couplings=before.has_soft_couplings | is_coupled,
    )
    undetermined = (model.is_singular & ~is_reproduced) | is_saddle
    undetermined |= (seen.is_step_long | seen.may_hide_gain) & ~seen.has_vanished
    undetermined |= ~is_resolved & ~seen.is_step_slight
    # Terms that cancel, as in cosh(x) - 1, are rounded to eps xhx, and hide a smaller gain from f.
    is_hidden = model.complete & (seen.gain <= scalars.precision.eps * seen.typical_xhx)
    is_hidden &= ~seen.is_step_long & ~seen.is_on_concave_slope  # a bend or a pole is no noise
    shown = jnp.where(is_hidden & (scalars.step.phase == Phase.FAILED), 8 * seen.gain, 0)
    return Verdict(verdict.status, record, undetermined, jnp.maximum(verdict.noise, shown))


def _track_progress(seen: Evidence, stalled: Array, in_budget: Array) -> ExaminationRecord:
    scalars, model, fun, gain, level = seen.scalars, seen.model, seen.fun, seen.gain, seen.level
    before, drop = scalars.examination, seen.drop
    promised, progress = jnp.fmin(gain, before.gain), stalled & False
    if isinstance(seen, EvidenceByVariable):
        # While refining, the rest of the gain is in variables that the steps leave alone.
        promised = jnp.where(before.is_refining, seen.open_gain, promised)
        progress = ~seen.is_step_slight & (drop > seen.typical_level)
    progress |= seen.has_fallen & (drop > PROGRESS * promised)
    # Where f is too coarse to show it, the gain falls, or long Newton steps do as the model says.
    progress |= model.complete & (gain < before.gain / 16)
    progress |= before.is_refining & ~seen.is_step_slight & scalars.monitor.took_first_trial
    counts = stalled & ~model.escaping & in_budget
    # A valley shows as a solve that stalls with a slope along a direction that seems flat.
    in_valley = stalled & model.complete & (seen.valley_gain > level) & (gain <= 64 * level)
    valley_end = fun - jnp.minimum(seen.valley_gain, jnp.abs(fun) / 2)
    return before._replace(
        fun=jnp.where(progress, fun, jnp.minimum(fun, before.fun)),
        gain=jnp.where(progress, gain, before.gain),
        valley_end=jnp.where(in_valley, valley_end, before.valley_end),
        nit=scalars.nit,
        stalls=jnp.where(progress, 0, before.stalls + counts.astype(jnp.int32)),
        escapes=jnp.where(drop > level, 0, before.escapes) + model.escaping.astype(jnp.int32),
    )
