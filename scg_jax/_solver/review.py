"""What happens between runs of iterations: a change of metric, or an examination of the point."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.packing import barrier
from scg_jax._core.status import Status
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver.curvature import dense, diagonal, learning, matrix_free, minimum_test
from scg_jax._solver.curvature.model import QuadraticModel
from scg_jax._solver.curvature.products import Hessian
from scg_jax._solver.direction.advance import first_step
from scg_jax._solver.iterate import NEVER, Due, Iterate, PackedIterate, Scalars, first_true
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise

ESCAPE = 16  # times the noise, which f should fall by over the first step off a saddle
LONGEST_NEWTON = 30  # times the first step of a solve, lest it leap onto a plateau


def is_rescale_due(scalars: Scalars) -> Array:
    return scalars.due == Due.RESCALE


def is_examination_due(scalars: Scalars) -> Array:
    return scalars.due >= Due.MEASURE


def rescale_if_due(point: PackedIterate, settings: Settings) -> PackedIterate:
    if not settings.plan.learns:
        return point
    return _if_due(is_rescale_due, lambda at: learning.rescale(at, settings), point, settings)


def examine_if_due(point: PackedIterate, objective: Evaluator, settings: Settings) -> PackedIterate:
    if not settings.method.traits.safeguarded:
        return point
    return _if_due(
        is_examination_due, lambda at: _examine(at, objective, settings), point, settings
    )


def skip_examination(point: PackedIterate, settings: Settings) -> PackedIterate:
    """For a caller that has no Hessian, and need not know why progress has stopped."""

    def give_up_if_hopeless(point: Iterate) -> Iterate:
        hopeless = point.scalars.monitor.stagnation > minimum_test.MAX_STALLS
        status = first_true([(hopeless, Status.LINE_SEARCH_FAILED)], Status.RUNNING)
        return point._replace(scalars=point.scalars.with_status(status))

    return _if_due(is_examination_due, give_up_if_hopeless, point, settings)


def _if_due(
    is_due: Callable[[Scalars], Array],
    stage: Callable[[Iterate], Iterate],
    point: PackedIterate,
    settings: Settings,
) -> PackedIterate:
    """This loop takes one turn at most. Unlike a `cond`, it copies nothing to skip that."""

    def turn(packed: PackedIterate) -> PackedIterate:
        point = stage(barrier(packed).open())  # or XLA would lift the work on x out of the loop
        scalars = point.scalars
        scalars = dataclasses.replace(
            scalars,
            status=criteria.apply_limits(scalars, settings),
            due=0 * scalars.due,
        )
        return PackedIterate.of(point._replace(scalars=scalars))

    return shards.while_loop(lambda packed: is_due(packed.scalars), turn, point)


def _examine(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    """Measure the Hessian, and end the solve or set it off along what that shows."""
    point = point.evaluated()
    scalars = point.scalars
    # A variable that no slope holds on its bound may yet leave it along negative curvature.
    face = settings.region.face(point.x, point.gradient, strict=not criteria.has_gtol(settings))
    confirmed = minimum_test.is_confirmed(scalars, settings)
    model = _measure(point, objective, settings, face, is_examination_due(scalars) & ~confirmed)
    status, examination = minimum_test.judge(point, model, face, settings, confirmed)

    noisiest = jnp.maximum(scalars.monitor.measured_noise, noise.from_xhx(scalars, examination.xhx))
    scalars = dataclasses.replace(
        scalars,
        status=status,
        nfev=scalars.nfev + model.work.gradients,
        njev=scalars.njev + model.work.gradients,
        nhev=scalars.nhev + model.work.products,
        examination=examination,
        monitor=scalars.monitor._replace(
            stagnation=scalars.monitor.stagnation % 1, measured_noise=noisiest
        ),
    )
    point = point._replace(scalars=scalars, last_evaluated=model.room or point.last_evaluated)
    return _follow(_learn(point, model, settings), model, face)


def _measure(
    point: Iterate, objective: Evaluator, settings: Settings, face: Face, wanted: Array
) -> QuadraticModel:
    scalars, plan, has_gtol = point.scalars, settings.plan, criteria.has_gtol(settings)
    # With a gtol no success rests on the products, and differences need less memory.
    exact = None if has_gtol and not plan.dense else objective.hessian(point.x, scalars.line.unit)
    hessian = Hessian(point, objective, settings, exact, checked=not has_gtol)
    if not plan.dense:
        return matrix_free.measure(hessian, face, wanted)
    if has_gtol or exact is None or not plan.costly:
        return dense.measure(hessian, face, wanted)

    # A solve that has so far cost less than the whole Hessian would is first tested without it.
    easy = (scalars.nit < scalars.precision.size) & (scalars.learning.factor_from == NEVER)
    easy &= scalars.examination.passed | (scalars.examination.fun == jnp.inf)
    quick = matrix_free.measure(dataclasses.replace(hessian, checked=False), face, wanted & easy)
    whole = dense.measure(hessian, face, wanted & ~easy)
    quick = quick._replace(factor=whole.factor, has_factor=False, room=None)
    return vectors.select(easy, quick, whole)


def _learn(point: Iterate, model: QuadraticModel, settings: Settings) -> Iterate:
    learned, scalars = point.learned, point.scalars
    if learned is None:
        return point
    assert model.metric.diagonal is not None
    entries = model.metric.diagonal
    if settings.plan.dense:  # a matrix-free measurement that was cut short still has a usable one
        entries = vectors.select(model.complete, entries, learned.diagonal)
    learned = learned._replace(
        diagonal=entries, window=learned.window and diagonal.cleared(learned.window)
    )
    schedule = scalars.learning._replace(measure_at=jnp.full_like(scalars.nit, NEVER))
    if not settings.plan.windows:  # the start has been left behind
        schedule = schedule._replace(rescale_at=schedule.measure_at)
    if model.factor is not None:
        measured = model.complete & model.has_factor
        learned = learned._replace(factor=vectors.select(measured, model.factor, learned.factor))
        schedule = schedule._replace(
            rescale_at=jnp.where(measured, NEVER, schedule.rescale_at),
            factor_from=jnp.where(measured, 0, schedule.factor_from),
            measure_at=scalars.nit + settings.plan.period,
        )
    return point._replace(learned=learned, scalars=dataclasses.replace(scalars, learning=schedule))


def _follow(point: Iterate, model: QuadraticModel, face: Face) -> Iterate:
    """Aim the next search along the model's direction. If that is useless, start afresh."""
    scalars, metric, dtype = point.scalars, point.metric, point.scalars.precision.dtype
    gradient, saddle = face.keep(point.gradient), model.escaping
    slope = vectors.dot(gradient, model.direction, dtype)
    backwards = saddle & (slope > 0)
    if not face.is_whole:
        ahead = face.admit(optax.tree.scale(-1, model.direction))
        blocked = vectors.dot(ahead, ahead, dtype) < vectors.norm(model.direction, dtype) ** 2 / 2
        backwards |= saddle & (slope == 0) & blocked
    h = face.admit(vectors.scale(jnp.where(backwards, 1.0, -1.0), model.direction))
    slope = -vectors.dot(gradient, h, dtype)
    gg = metric.of_gradients(gradient, gradient, dtype)
    dd = metric.of_steps(h, h, dtype)
    usable = model.complete & ((slope < 0) | saddle) & (dd > 0) & (dd < jnp.inf)

    size, unit = metric.largest(point.x, dtype), scalars.line.unit
    monitor = scalars.monitor._replace(size=size, record_norm=jnp.sqrt(gg) * unit)
    scalars = dataclasses.replace(
        scalars, monitor=monitor, examination=scalars.examination._replace(size=size)
    )
    short = first_step(scalars, dd)
    longest = jnp.where(size > 0, LONGEST_NEWTON * short, jnp.inf)
    level = noise.at_minimum(scalars, scalars.examination.xhx) / unit
    escape = jnp.where(
        scalars.fun == 0, short, jnp.sqrt(2 * ESCAPE * level) / jnp.sqrt(-model.bend)
    )
    guess = jnp.minimum(jnp.where(saddle, escape, 1), longest)
    line = scalars.line._replace(
        # The slope at a saddle is about 0, so give the search a small one from the curvature.
        slope=jnp.where(saddle, jnp.minimum(slope, guess * model.bend / ESCAPE), slope),
        gg=gg,
        dd=dd,
        guess=guess,
        signal_to_noise=jnp.where(saddle, 0, scalars.line.signal_to_noise),
        since_restart=0 * scalars.nit,
        quadratic_run=0 * scalars.nit,
    )
    line = vectors.select(usable, line, scalars.line)
    return point._replace(
        direction=[jnp.where(usable, -leaf, 0) for leaf in h],
        pairs=point.pairs and point.pairs._replace(written=0 * point.pairs.written),
        scalars=dataclasses.replace(scalars, line=line, needs_evaluation=~usable),
    )
