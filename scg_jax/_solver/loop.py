"""Drives the stages: an outer loop of iterations, with the line search nested inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from scg_jax._problem.objective import Evaluation, Evaluator
from scg_jax._solver import report, stages, stopping
from scg_jax._solver.advance import Move
from scg_jax._solver.iterate import Iterate, Scalars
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

    def iterate(carry: _Carry) -> _Carry:
        # Under vmap a finished lane runs this too, and must not keep the inner loops going.
        return _iterate(carry, objective, settings, is_wanted(carry))

    first = _Carry.of(point, Evaluation(point.scalars.fun, point.gradient, point.aux))
    return jax.lax.while_loop(is_wanted, iterate, first).point


def run_one_iteration(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    return run(point, objective, settings, until=lambda now: now.nit > point.scalars.nit)


def _iterate(carry: _Carry, objective: Evaluator, settings: Settings, wanted: Array) -> _Carry:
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

    def decide() -> tuple[Packed[Scalars], Packed[Move], Array]:
        state = carry.scalars.open()
        state, move, stalled = stages.decide(
            state, settings, probed.open(), search.open(), measures
        )
        return pack(state, dtype), pack(move, dtype), stalled

    scalars, move, stalled = in_block(wanted, decide)
    vectors = stages.take_step(carry.vectors, settings, trial, heading, move.open())
    moved = _Carry(vectors, scalars, trial)

    new = (
        _examine_if(stalled, moved, objective, settings) if settings.method._safeguarded else moved
    )
    if not report.is_needed(point, settings):
        return new
    closed = report.close_iteration(point.scalars, new.point, move.open(), wanted, settings)
    return _Carry.of(closed, trial)


def _examine_if(stalled: Array, carry: _Carry, objective: Evaluator, settings: Settings) -> _Carry:
    def changed(carry: _Carry) -> tuple[Packed[Scalars], Any]:
        # With a gtol the audit leaves the direction alone, so that need not pass through the cond.
        return carry.scalars, None if stopping.has_gtol(settings) else carry.vectors.direction

    def examine() -> _Carry:
        return _Carry.of(
            stages.examine_stall(carry.point, objective, settings, stalled), carry.scratch
        )

    scalars, direction = jax.lax.cond(stalled, lambda: changed(examine()), lambda: changed(carry))
    vectors = carry.vectors._replace(direction=direction or carry.vectors.direction)
    return _Carry(vectors, scalars, carry.scratch)
