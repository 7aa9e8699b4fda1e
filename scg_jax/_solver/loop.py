"""Drives the stages: runs of iterations between reviews, with the line search nested inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from scg_jax._problem.objective import Evaluation, Evaluator
from scg_jax._solver import report, review, stages
from scg_jax._solver.advance import Move
from scg_jax._solver.iterate import Due, Iterate, Scalars
from scg_jax._solver.line_search import Search
from scg_jax._solver.packing import Packed, in_block, pack
from scg_jax._solver.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._status import Status


class _Carry(NamedTuple):
    vectors: Iterate  # without its scalars
    scalars: Packed[Scalars]
    scratch: Evaluation  # carrying the trial's buffers saves clearing them for every search

    @classmethod
    def of(cls, point: Iterate, scratch: Evaluation) -> "_Carry":
        no_scalars: Any = None
        packed = pack(point.scalars, point.scalars.precision.dtype)
        return cls(point._replace(scalars=no_scalars), packed, scratch)

    @property
    def point(self) -> Iterate:
        return self.vectors._replace(scalars=self.scalars.open())


def run(
    point: Iterate,
    objective: Evaluator,
    settings: Settings,
    until: Callable[[Scalars], Array] | None = None,
) -> Iterate:
    """Iterate until the solve is finished, or sooner if `until` says so."""

    def is_wanted(carry: _Carry) -> Array:
        state = carry.scalars.open()
        running = state.status == Status.RUNNING
        return running if until is None else running & ~until(state)

    def is_iterating(carry: _Carry) -> Array:
        return is_wanted(carry) & (carry.scalars.open().due == Due.NOTHING)

    def iterate(carry: _Carry) -> _Carry:
        # Under vmap a finished lane runs this too, and must not keep the inner loops going.
        return _iterate(carry, objective, settings, is_iterating(carry))[0]

    def one_round(carry: _Carry) -> _Carry:
        carry = jax.lax.while_loop(is_iterating, iterate, carry)
        return _Carry.of(review.review(carry.point, objective, settings), carry.scratch)

    def one_watched_iteration(carry: _Carry) -> _Carry:
        wanted = is_wanted(carry)
        moved, move = _iterate(carry, objective, settings, wanted)
        new = review.review(moved.point, objective, settings)
        new = report.close_iteration(carry.scalars.open(), new, move, wanted, settings)
        return _Carry.of(new, moved.scratch)

    body = one_round if settings.method._safeguarded else iterate
    body = one_watched_iteration if report.is_needed(point, settings) else body
    first = _Carry.of(point, Evaluation(point.scalars.fun, point.gradient, point.aux))
    return jax.lax.while_loop(is_wanted, body, first).point


def run_one_iteration(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    return run(point, objective, settings, until=lambda now: now.nit > point.scalars.nit)


def _iterate(
    carry: _Carry, objective: Evaluator, settings: Settings, wanted: Array
) -> tuple[_Carry, Move]:
    point = carry.point
    dtype = point.scalars.precision.dtype

    def block(stage: Callable[..., Any], *inputs: Any) -> Packed[Any]:
        def compute() -> Packed[Any]:
            opened = (item.open() if isinstance(item, Packed) else item for item in inputs)
            return pack(stage(carry.scalars.open(), settings, *opened), dtype)

        return in_block(wanted, compute)

    def probe(probing: Packed[Probe]) -> Packed[Probe]:
        value = stages.evaluate_probe(point, objective, settings, probing.open())
        return block(stages.judge_probe, probing, value)

    def try_step(last: tuple[Packed[Search], Evaluation]) -> tuple[Packed[Search], Evaluation]:
        trial, slopes = stages.evaluate_trial(point, objective, settings, last[0].open())
        return block(stages.judge_trial, probed, last[0], trial.fun, slopes), trial

    probing = block(stages.begin_probe, wanted)
    probed = jax.lax.while_loop(lambda probing: probing.open().active, probe, probing)
    search, trial = jax.lax.while_loop(
        lambda last: last[0].open().active,
        try_step,
        (block(stages.begin_search, probed, wanted), carry.scratch),
    )
    measures, heading = stages.measure(point, settings, search.open(), trial)

    def decide() -> tuple[Packed[Scalars], Packed[Move]]:
        state = carry.scalars.open()
        state, move = stages.decide(state, settings, probed.open(), search.open(), measures)
        return pack(state, dtype), pack(move, dtype)

    scalars, move = in_block(wanted, decide)
    vectors = stages.take_step(carry.vectors, settings, trial, heading, move.open())
    return _Carry(vectors, scalars, trial), move.open()
