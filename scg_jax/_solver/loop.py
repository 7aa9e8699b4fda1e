"""Drives the stages: runs of iterations between reviews, with the line search nested inside."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from scg_jax._core import shards
from scg_jax._core.packing import Packed, as_one_task, barrier, pack
from scg_jax._inputs.objective import Evaluation, Evaluator
from scg_jax._solver import report, review, stages
from scg_jax._solver.curvature import learning
from scg_jax._solver.direction.advance import StepRecord, no_step
from scg_jax._solver.iterate import Due, Iterate, PackedIterate, Scalars
from scg_jax._solver.search.line_search import Search
from scg_jax._solver.search.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

# The iterate, the last trial and the last step. The trial is carried only to reuse its buffers.
_Carry = tuple[PackedIterate, Evaluation | None, Packed[StepRecord]]
_Searching = tuple[Packed[Search], Evaluation]


def run(
    point: Iterate,
    objective: Evaluator,
    settings: Settings,
    until: Callable[[Scalars], Array] | None = None,
) -> Iterate:
    """Iterate until the solve is finished, or sooner if `until` says so."""
    examines = until is not review.is_examination_due  # else the loop ends before any

    def is_wanted(packed: PackedIterate) -> Array:
        running = criteria.is_to_go_on(packed.scalars, settings)
        return running if until is None else running & ~until(packed.scalars)

    def is_iterating(carry: _Carry) -> Array:
        scalars = carry[0].scalars
        return is_wanted(carry[0]) & (scalars.due == Due.NOTHING) & ~scalars.update_due

    def is_update_due(carry: _Carry) -> Array:
        return carry[0].scalars.update_due

    def iterate(carry: _Carry) -> _Carry:
        # Under vmap a finished lane runs this too, and must not keep the inner loops going.
        carry = _iterate(carry, objective, settings, is_iterating(carry))
        return _learn(carry, settings) if settings.plan.updates_every_step else carry

    def between_runs(carry: _Carry) -> tuple[PackedIterate, StepRecord]:
        if settings.plan.learns and not settings.plan.updates_every_step:
            # A loop that runs at most once: XLA makes it one task, and a cond several.
            carry = shards.while_loop(
                is_update_due, lambda at: _learn(barrier(at), settings), carry
            )
        packed = review.rescale_if_due(carry[0], settings)
        if examines:
            packed = review.examine_if_due(packed, objective, settings)
        return packed, carry[2].open()

    def one_round(packed: PackedIterate) -> PackedIterate:
        return between_runs(shards.while_loop(is_iterating, iterate, _to_carry(packed)))[0]

    def one_watched_iteration(packed: PackedIterate) -> PackedIterate:
        new, step_record = between_runs(iterate(_to_carry(packed)))
        old, wanted = packed.scalars, is_wanted(packed)
        return PackedIterate.of(
            report.close_iteration(old, new.open(), step_record, wanted, settings)
        )

    packed = PackedIterate.of(point)
    if report.is_needed(point, settings):
        return shards.while_loop(is_wanted, one_watched_iteration, packed).open()
    if settings.method.traits.safeguarded:
        return shards.while_loop(is_wanted, one_round, packed).open()
    return one_round(packed).open()


def run_one_iteration(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    return run(point, objective, settings, until=lambda now: now.nit > point.scalars.nit)


def run_until_examination(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    """From a fresh start. It leaves out all the code that only a measured Hessian calls for."""
    plan = settings.plan._replace(dense=settings.plan.updates_every_step)
    settings = dataclasses.replace(settings, plan=plan)
    return run(point, objective, settings, until=review.is_examination_due)


def _learn(carry: _Carry, settings: Settings) -> _Carry:
    packed, scratch, step_record = carry
    point, updated = learning.learn(packed.open(), step_record.open(), settings)
    return PackedIterate.of(point), scratch, pack(updated, point.scalars.precision.dtype)


def _to_carry(packed: PackedIterate) -> _Carry:
    scalars, vectors = packed.scalars, packed.vectors
    scratch = None if vectors.last_evaluated else _last_trial(packed.open())
    return packed, scratch, pack(no_step(scalars), scalars.precision.dtype)


def _last_trial(point: Iterate) -> Evaluation:
    return Evaluation(point.scalars.fun, (point.last_evaluated or point).gradient, point.aux)


def _iterate(carry: _Carry, objective: Evaluator, settings: Settings, wanted: Array) -> _Carry:
    packed, scratch, _ = carry
    point = packed.open()
    dtype = point.scalars.precision.dtype

    def block(stage: Callable[..., Any], *inputs: Any) -> Packed[Any]:
        def compute() -> Packed[Any]:
            opened = (item.open() if isinstance(item, Packed) else item for item in inputs)
            return pack(stage(packed.scalars, settings, *opened), dtype)

        return as_one_task(wanted, compute)

    def probe(probing: Packed[Probe]) -> Packed[Probe]:
        value = stages.evaluate_probe(point, objective, settings, probing.open())
        return block(stages.judge_probe, probing, value)

    def try_step(last: _Searching) -> _Searching:
        trial, slopes = stages.evaluate_trial(point, objective, settings, last[0].open())
        return block(stages.judge_trial, probed, last[0], trial.fun, slopes), trial

    probing = block(stages.begin_probe, wanted)
    probed = shards.while_loop(lambda probing: probing.open().active, probe, probing)
    search, trial = shards.while_loop(
        lambda last: last[0].open().active,
        try_step,
        (block(stages.begin_search, probed, wanted), scratch or _last_trial(point)),
    )
    at_new_point, h = stages.inner_products(point, settings, search.open(), trial)

    def decide() -> tuple[Packed[Scalars], Packed[StepRecord]]:
        scalars, step_record = stages.decide(
            packed.scalars, settings, probed.open(), search.open(), at_new_point
        )
        return PackedIterate.pack_changing(scalars), pack(step_record, dtype)

    changing, step_record = as_one_task(wanted, decide)
    vectors = stages.take_step(point, settings, search.open(), trial, h, step_record.open())
    return packed.after_step(vectors, changing), scratch and trial, step_record
