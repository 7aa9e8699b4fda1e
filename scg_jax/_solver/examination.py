"""Tests a point by its Hessian, and ends the solve or sets it off along what that shows.

Only `measure` holds the objective, so a driver on the host can compile the rest apart from it.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import Packed
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Product, Vector
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver.curvature import diagonal, minimum_test, plateau
from scg_jax._solver.curvature.dense import Dense
from scg_jax._solver.curvature.matrix_free import MatrixFree
from scg_jax._solver.curvature.measurement import Measured, Measurement, Tally, take_products
from scg_jax._solver.curvature.minimum_test import Verdict
from scg_jax._solver.curvature.model import ModelScalars, QuadraticModel
from scg_jax._solver.curvature.sizes import beyond, sizes_at
from scg_jax._solver.direction.advance import first_step
from scg_jax._solver.iterate import (
    NEVER,
    Due,
    Iterate,
    LearningSchedule,
    PackedIterate,
    Scalars,
    first_true,
)
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise

ESCAPE = 16  # times the noise, which f should fall by over the first step off a saddle
LONGEST_NEWTON = 30  # times the first step of a solve, lest it leap onto a plateau
GRADIENTS_PER_ITERATION, HESSIANS = 3, 4  # the work that a costly plan allows for whole Hessians

Kind = type[Measurement[Any]]


def is_due(scalars: Scalars) -> Array:
    return scalars.due >= Due.MEASURE


def kinds_for(settings: Settings) -> tuple[Kind, ...]:
    """The measurements that a solve may take."""
    if not settings.plan.dense:
        return (MatrixFree,)
    return (MatrixFree, Dense) if settings.plan.costly and settings.tests_curvature else (Dense,)


def kind_due(scalars: Scalars, settings: Settings) -> Array:
    """An index into those.

    A solve that has so far cost less than the whole Hessian would is first tested without it. So is
    one whose measurements have come to cost more than its iterations.
    """
    n = scalars.precision.size
    easy = (scalars.nit < n) & (scalars.learning.factor_from == NEVER)
    easy &= scalars.examination.passed | (scalars.examination.fun == jnp.inf)
    easy |= scalars.nhev + scalars.njev > GRADIENTS_PER_ITERATION * scalars.nit + HESSIANS * n
    return (~easy & (len(kinds_for(settings)) > 1)).astype(jnp.int32)


def examine(packed: PackedIterate, objective: Evaluator, settings: Settings) -> PackedIterate:
    """All of it, in one program."""
    packed, scalars, found = packed.evaluated(), packed.scalars.open(), []
    chosen = kind_due(scalars, settings)
    for index, kind in enumerate(kinds_for(settings)):
        measurement, wanted = kind(packed, settings), is_due(scalars) & (chosen == index)
        measured = measure(measurement, objective, wanted, falls_back=True)
        found.append((measurement.model(measured), measured.tally))
    model, tally = found[-1]
    if len(found) > 1:
        quick = found[0][0]._replace(factor=model.factor, room=None), found[0][1]
        model, tally = vectors.select(chosen == 0, quick, (model, tally))
    return conclude(measurement, model, tally)


def measure(
    measurement: Measurement[Any], objective: Evaluator, wanted: Array, falls_back: bool
) -> Measured:
    """Only the measurement that has the last word on a success doubts autodiff."""
    settings = measurement.settings
    is_checked = settings.tests_curvature and isinstance(measurement, kinds_for(settings)[-1])
    objective = settings.objective_at(measurement.packed, objective)
    return take_products(measurement, objective, wanted, falls_back if is_checked else None)


def conclude(
    measurement: Measurement[Any], model: QuadraticModel, tally: Packed[Tally]
) -> PackedIterate:
    packed, settings, face = measurement.packed, measurement.settings, measurement.face
    point, summary = packed.open(), model.scalars.open()
    sizes = sizes_at(point, model, face, settings.tests_curvature)
    verdict = packed.scalars.derive(
        partial(minimum_test.judge, settings), model.scalars, sizes, tally.open().njev
    )
    point = _learn(
        point._replace(last_evaluated=model.room or point.last_evaluated), model, settings
    )
    record, looks_back = verdict.open().record, jnp.asarray(False)
    if settings.tests_curvature:
        back, is_suspect = plateau.way_back(point, model, face, record.xhx)
        looks_back = is_suspect & (verdict.open().status == Status.CONVERGED)
        record = record._replace(is_final=record.is_final & ~is_suspect)
        # The slope in a variable that the step cannot move would mislead the search. So would
        # that in a stiff one, which it only moves to the next number.
        roundings = jnp.where(record.is_refining, 1, 1 / 4)
        lost = jnp.where(summary.escaping, 0, roundings * point.scalars.precision.eps)
        step = beyond(lost, model.direction, point.x)
        model = model._replace(direction=vectors.select(looks_back, back, step))
    h, aim = _direction(point, model, face, looks_back)
    if settings.tests_curvature and not settings.plan.dense:
        h, aim = _as_long_as_gradient(h, aim, ~(looks_back | summary.escaping))
    changed = packed.scalars.updated(partial(_go_on, settings), verdict, model.scalars, tally, aim)
    schedule = _schedule(point.scalars, summary, settings)
    record = record._replace(size=aim.size)
    point = point._replace(
        direction=[jnp.where(_is_usable(summary, aim), -leaf, 0) for leaf in h],
        pairs=point.pairs and point.pairs._replace(written=0 * point.pairs.written),
    )
    packed = PackedIterate.of(point, changed.with_review(schedule, record))
    return packed if settings.outer is None else settings.outer.after_examination(packed)


def _learn(point: Iterate, model: QuadraticModel, settings: Settings) -> Iterate:
    learned, summary = point.learned, model.scalars.open()
    if learned is None:
        return point
    assert model.metric.diagonal is not None
    entries = model.metric.diagonal
    if settings.plan.dense:  # a matrix-free measurement that was cut short still has a usable one
        entries = vectors.select(summary.complete, entries, learned.diagonal)
    learned = learned._replace(
        diagonal=entries, window=learned.window and diagonal.cleared(learned.window)
    )
    if model.factor is not None:
        measured = summary.complete & summary.has_factor
        learned = learned._replace(factor=vectors.select(measured, model.factor, learned.factor))
    return point._replace(learned=learned)


def _schedule(scalars: Scalars, model: ModelScalars, settings: Settings) -> LearningSchedule:
    plan, schedule = settings.plan, scalars.learning
    if not plan.learns:
        return schedule
    measured = model.complete & model.has_factor
    return schedule._replace(
        # Without windows, the one rescaling is that of the start, which has been left behind.
        rescale_at=jnp.where(measured | (not plan.windows), NEVER, schedule.rescale_at),
        factor_from=jnp.where(measured, 0, schedule.factor_from),
        measure_at=scalars.nit + plan.period if plan.dense else jnp.full_like(scalars.nit, NEVER),
    )


class _Aim(NamedTuple):
    """The products that go with the direction -h, in the new metric."""

    gh: Array
    gg: Array
    hh: Array
    size: Array  # max|x|
    looks_back: Array
    newton: Array  # the step size that makes it the model's step


def _direction(
    point: Iterate, model: QuadraticModel, face: Face, looks_back: Array
) -> tuple[Vector, _Aim]:
    """h, where -h is the model's direction, or off a saddle perhaps its opposite."""
    metric, dtype, saddle = (
        point.metric,
        point.scalars.precision.dtype,
        model.scalars.open().escaping,
    )
    gradient = face.keep(point.gradient)
    slope = vectors.dot(gradient, model.direction, dtype)
    backwards = saddle & (slope > 0)
    if not face.is_whole:
        ahead = face.admit(optax.tree.scale(-1, model.direction))
        lengths = vectors.together(dtype, *(Product(v, v) for v in (ahead, model.direction)))
        backwards |= saddle & (slope == 0) & (lengths[0] < lengths[1] / 2)
    h = face.admit([jnp.where(backwards, leaf, -leaf) for leaf in model.direction])
    gh, gg, hh, size = vectors.together(
        dtype,
        Product(gradient, h),
        Product(gradient, metric.times_diagonal(gradient)),
        Product(h, metric.over_diagonal(h)),
        Largest(metric.over_root(point.x)),
    )
    return h, _Aim(gh, gg, hh, size, looks_back, jnp.ones_like(slope))


def _as_long_as_gradient(h: Vector, aim: _Aim, wanted: Array) -> tuple[Vector, _Aim]:
    """CG takes its next step size from this one, and would seem to stall if that were far out."""
    newton = jnp.sqrt(aim.hh) / jnp.sqrt(aim.gg)
    newton = jnp.where(wanted & (newton > 0) & (newton < jnp.inf), newton, 1)
    scaled = aim._replace(gh=aim.gh / newton, hh=aim.hh / newton / newton, newton=newton)
    return vectors.scale(1 / newton, h), scaled


def _is_usable(model: ModelScalars, aim: _Aim) -> Array:
    is_finite = model.complete & (aim.hh > 0) & (aim.hh < jnp.inf)
    return (is_finite & ((aim.gh > 0) | model.escaping)) | aim.looks_back


def _go_on(
    settings: Settings,
    scalars: Scalars,
    verdict: Verdict,
    model: ModelScalars,
    tally: Tally,
    aim: _Aim,
) -> Scalars:
    """Aim the next search along the model's direction. If that is useless, start afresh."""
    record, unit, saddle = verdict.record, scalars.line.unit, model.escaping
    monitor = scalars.monitor._replace(
        stagnation=scalars.monitor.stagnation - jnp.floor(scalars.monitor.stagnation),
        measured_noise=jnp.maximum(scalars.monitor.measured_noise, verdict.noise),
        size=aim.size,
        record_norm=jnp.sqrt(aim.gg) * unit,
    )
    scalars = dataclasses.replace(
        scalars,
        status=first_true([(aim.looks_back, Status.RUNNING)], verdict.status),
        looks_back=aim.looks_back,
        undetermined=verdict.undetermined,
        nfev=scalars.nfev + tally.njev,
        njev=scalars.njev + tally.njev,
        nhev=scalars.nhev + tally.nhev,
        monitor=monitor,
        needs_evaluation=~_is_usable(model, aim),
    )
    if scalars.damping is not None:
        is_held_back = scalars.damping.is_held_back & ~record.passed
        damping = scalars.damping._replace(is_fresh=saddle & False, is_held_back=is_held_back)
        scalars = dataclasses.replace(scalars, damping=damping)
        # Gauss-Newton steps have polished x already, unless the Newton step has a real slope.
        is_done = record.is_final & ~record.has_run_away & noise.is_slope_noise(scalars, -aim.gh)
        is_done &= scalars.status == Status.RUNNING
        scalars = scalars.with_status(first_true([(is_done, Status.CONVERGED)], scalars.status))
    short = first_step(scalars, aim.hh)
    longest = jnp.where(aim.size > 0, LONGEST_NEWTON * short, jnp.inf)
    level = noise.at_minimum(scalars, record.xhx) / unit
    escape = jnp.sqrt(2 * ESCAPE * level) / jnp.sqrt(-model.negative_curvature)
    guess = jnp.minimum(
        jnp.where(saddle, jnp.where(scalars.fun == 0, short, escape), aim.newton), longest
    )
    # Values of f cannot show where so slight a Newton step should end.
    has_no_probe = saddle | (settings.tests_curvature & (model.gain <= level))
    # The slope at a saddle is about 0, so give the search a small one from the curvature.
    off_saddle = jnp.minimum(-aim.gh, guess * model.negative_curvature / ESCAPE)
    line = scalars.line._replace(
        slope=jnp.where(saddle, off_saddle, -aim.gh),
        gg=aim.gg,
        dd=aim.hh,
        guess=guess,
        signal_to_noise=jnp.where(has_no_probe, 0, scalars.line.signal_to_noise),
        since_restart=0 * scalars.nit,
        quadratic_run=0 * scalars.nit,
    )
    line = vectors.select(scalars.needs_evaluation, scalars.line, line)
    return criteria.after_review(dataclasses.replace(scalars, line=line), settings)
