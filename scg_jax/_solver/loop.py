"""Drives the stages: runs of iterations between reviews, with the line search nested inside."""

from collections.abc import Callable
from functools import partial

from jax import Array

from scg_jax._core import shards
from scg_jax._core.packing import Packed
from scg_jax._inputs.objective import Evaluation, Evaluator
from scg_jax._solver import report, review, stages
from scg_jax._solver.curvature import learning
from scg_jax._solver.iterate import Due, PackedIterate, Scalars
from scg_jax._solver.search.line_search import Search
from scg_jax._solver.search.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

# The last trial is carried only to reuse its buffers.
_Carry = tuple[PackedIterate, Evaluation | None]
_Searching = tuple[Packed[Search], Evaluation]
_Test = Callable[[Scalars], Array]


def run(
    point: PackedIterate,
    objective: Evaluator,
    settings: Settings,
    until: _Test | None = None,
    reviews: bool = True,
) -> PackedIterate:
    """Iterate until the solve is finished, or sooner if `until` says so.

    Without `reviews` it returns whenever one is due, and takes up from there in the next call.
    """
    has_rounds = reviews and settings.outer is not None
    plan, reviews = settings.plan, reviews and settings.method.traits.safeguarded
    learns_apart = plan.learns and plan.windows

    def is_wanted(scalars: Scalars) -> Array:
        running = criteria.is_to_go_on(scalars, settings) & (scalars.due == Due.NOTHING)
        return running if until is None else running & ~until(scalars)

    def is_iterating(scalars: Scalars) -> Array:
        return is_wanted(scalars) & ~scalars.update_due & ~scalars.report_due

    def iterate(carry: _Carry) -> _Carry:
        # Under vmap a finished lane runs this too, and must not keep the inner loops going.
        point, trial = _iterate(*carry, objective, settings, is_iterating(carry[0].scalars.open()))
        return point if learns_apart else learning.learn(point, settings), trial

    def run_of_iterations(point: PackedIterate) -> PackedIterate:
        scratch = None if point.vectors.last_evaluated else _last_trial(point)
        test = _on_scalars(is_iterating)
        return shards.while_loop(lambda carry: test(carry[0]), iterate, (point, scratch))[0]

    def one_round(point: PackedIterate) -> PackedIterate:
        point = run_of_iterations(point)
        if learns_apart:
            learn = partial(learning.learn, settings=settings)
            point = review.if_due(lambda scalars: scalars.update_due, learn, point)
        if reviews:
            point = review.rescale_if_due(point, settings)
            point = review.examine_if_due(point, objective, settings)
        if has_rounds:
            point = review.end_round_if_due(point, objective, settings)
        return report.if_due(point, settings)

    if not (learns_apart or reviews or has_rounds or settings.is_watched):
        return run_of_iterations(point)
    has_work = _on_scalars(lambda scalars: is_wanted(scalars) | report.is_due(scalars))
    return shards.while_loop(has_work, one_round, point)


def run_one_iteration(
    point: PackedIterate, objective: Evaluator, settings: Settings
) -> PackedIterate:
    nit = point.scalars.open().nit
    return run(point, objective, settings, until=lambda now: now.nit > nit)


def one_search(
    point: PackedIterate, objective: Evaluator, settings: Settings, reviews: bool
) -> PackedIterate:
    """Or the evaluation of a start. Without `reviews`, the plan must have no windows."""
    scalars = point.scalars.open()
    if reviews:
        return run(point, objective, settings, until=lambda now: now.nfev > scalars.nfev)
    wanted = criteria.is_to_go_on(scalars, settings) & (scalars.due == Due.NOTHING)
    return learning.learn(_iterate(point, None, objective, settings, wanted)[0], settings)


def _on_scalars(test: _Test) -> Callable[[PackedIterate], Array]:
    return lambda point: test(point.scalars.open())


def _last_trial(packed: PackedIterate) -> Evaluation:
    point = packed.open()
    return Evaluation(point.scalars.fun, (point.last_evaluated or point).gradient, point.aux)


def _iterate(
    point: PackedIterate,
    scratch: Evaluation | None,
    objective: Evaluator,
    settings: Settings,
    wanted: Array,
) -> _Carry:
    def probe(last: Packed[Probe]) -> Packed[Probe]:
        return stages.take_probe(point, objective, settings, last, wanted)

    def try_step(last: _Searching) -> _Searching:
        return stages.take_trial(point, objective, settings, probed, last[0], wanted)

    probing = stages.begin_probe(point.scalars, settings, wanted)
    probed = shards.while_loop(lambda last: last.open().active, probe, probing)
    first = stages.begin_search(point.scalars, settings, probed, wanted)
    search, trial = shards.while_loop(
        lambda last: last[0].open().active, try_step, (first, scratch or _last_trial(point))
    )
    return stages.end_iteration(point, settings, probed, search, trial, wanted), scratch and trial
