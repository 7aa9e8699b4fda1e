"""What happens between runs of iterations: a change of metric, or an examination of the point."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _flat, _vector
from scg_jax._problem.objective import Evaluator
from scg_jax._solver import noise, stopping
from scg_jax._solver.advance import first_step
from scg_jax._solver.curvature import dense, diagonal, matrix_free, verdict
from scg_jax._solver.curvature.model import Model
from scg_jax._solver.curvature.plan import NEVER
from scg_jax._solver.curvature.products import Hessian
from scg_jax._solver.iterate import Due, Iterate, Scalars, code, first_true
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._status import Status
from scg_jax._vector import Vector

ESCAPE = 16  # times the noise, which f should fall by over the first step off a saddle


def is_rescale_due(state: Scalars) -> Array:
    return state.due == Due.RESCALE


def is_examination_due(state: Scalars) -> Array:
    return state.due >= Due.MEASURE


def review(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    """Do whatever is due. Each loop takes one turn at most, and unlike a `cond` copies nothing."""
    return examine_if_due(rescale_if_due(point, settings), objective, settings)


def rescale_if_due(point: Iterate, settings: Settings) -> Iterate:
    if point.learned is None:
        return point
    return jax.lax.while_loop(
        lambda point: is_rescale_due(point.scalars), lambda point: _rescale(point, settings), point
    )


def examine_if_due(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    if not settings.method._safeguarded:
        return point
    return jax.lax.while_loop(
        lambda point: is_examination_due(point.scalars),
        lambda point: _examine(point, objective, settings),
        point,
    )


def _rescale(point: Iterate, settings: Settings) -> Iterate:
    face = settings.region.face(point.x, point.gradient)
    scaled, changed = diagonal.rescale(point, face.keep(point.gradient))
    state, learned, plan = scaled.scalars, scaled.learned, settings.plan
    assert learned is not None
    learning = state.learning
    if not plan.windows:
        begins = state.nit >= plan.factor_from
        learning = learning._replace(
            rescale_at=jnp.where(begins, NEVER, code(plan.factor_from)), stride=0 * learning.stride
        )
    scaled = scaled._replace(scalars=dataclasses.replace(state, learning=learning))
    downhill = optax.tree.scale(-1, scaled.metric.raised(face.keep(point.gradient)))
    turned = _redirect(scaled, downhill, face)
    if not plan.windows:
        sizes = [d.astype(leaf.dtype) * (1 + 1j if jnp.iscomplexobj(leaf) else 1) for d, leaf in zip(learned.diagonal, point.x, strict=True)]
        roots = jnp.sqrt(_flat.flatten(sizes, state.precision.dtype))
        begins &= ~learning.has_factor
        turned = _vector.select(changed, turned, _with_guess(turned, state.course.guess))
        guess = turned.scalars.course.guess
        fresh = _with_guess(_with_factor(turned, jnp.diag(roots * jnp.sqrt(guess)), begins), 1)
        turned = _vector.select(begins, _redirect(fresh, _vector.scale(guess, downhill), face, 1), turned)
        changed |= begins
    return _resume(_vector.select(changed, turned, scaled), settings)


def _with_guess(point: Iterate, guess: Array | float) -> Iterate:
    state = point.scalars
    course = state.course._replace(guess=guess + 0 * state.course.unit)
    return point._replace(scalars=dataclasses.replace(state, course=course))


def _with_factor(point: Iterate, factor: Array, wanted: Array) -> Iterate:
    state, learned = point.scalars, point.learned
    assert learned is not None and learned.factor is not None
    learning = state.learning._replace(has_factor=state.learning.has_factor | wanted)
    return point._replace(
        learned=learned._replace(factor=jnp.where(wanted, factor, learned.factor)),
        scalars=dataclasses.replace(state, learning=learning),
    )


def _examine(point: Iterate, objective: Evaluator, settings: Settings) -> Iterate:
    """Measure the Hessian, and end the solve or set it off along what that shows."""
    state, dtype = point.scalars, point.scalars.precision.dtype
    stalled, wanted = state.due == Due.STALLED, is_examination_due(state)
    affordable = jnp.logical_not(stopping.is_spent(settings, state.nfev, reserve=0))
    # A variable that no slope holds on its bound may yet leave it along negative curvature.
    face = settings.region.face(point.x, point.gradient, strict=not stopping.has_gtol(settings))
    exact = objective.hessian(point.x, state.course.unit)
    distrusted = (state.findings.futile == 1) & ~state.findings.passed
    hessian = Hessian(point, objective, settings, exact, stalled, distrusted)
    model = (dense if settings.plan.dense else matrix_free).measure(
        hessian, face, wanted & affordable
    )
    status, findings = verdict.judge(point, model, face.keep(point.x), settings, stalled)

    period = min(settings.plan.period, NEVER // 2)
    state = dataclasses.replace(
        state,
        status=status,
        nfev=state.nfev + model.tally.gradients,
        njev=state.njev + model.tally.gradients,
        nhev=state.nhev + model.tally.products,
        findings=findings,
        learning=state.learning._replace(measure_at=state.nit + period),
        watch=state.watch._replace(
            idle=0 * state.watch.idle,
            measured_noise=jnp.maximum(
                state.watch.measured_noise, noise.from_energy(state, findings.energy)
            ),
        ),
    )
    point = _learn(point._replace(scalars=state), model)
    point = _follow(point, model, face, settings)
    return _resume(point, settings)


def _learn(point: Iterate, model: Model) -> Iterate:
    learned, precision = point.learned, point.scalars.precision
    if learned is None:
        return point
    stiffest = _vector.max_abs(model.stiffness, precision.dtype)
    logs = [-jnp.log(jnp.where(h > 0, h / stiffest, 1)).astype(jnp.float32) for h in model.stiffness]
    found = diagonal.from_logarithms(logs, precision)
    learned = learned._replace(diagonal=_vector.select(model.complete, found, learned.diagonal))
    point = point._replace(learned=learned)
    state = point.scalars
    if learned.window is not None:
        point = point._replace(learned=learned._replace(window=diagonal.blank_window(point.x)))
    if learned.factor is None or model.factor is None:
        return point
    learning = state.learning._replace(rescale_at=code(NEVER), stride=code(0))
    learning = _vector.select(model.complete, learning, state.learning)
    point = point._replace(scalars=dataclasses.replace(state, learning=learning))
    return _with_factor(point, model.factor, model.complete)


def _follow(point: Iterate, model: Model, face: Face, settings: Settings) -> Iterate:
    """Aim the next search along the model's direction, or else along -D g."""
    state, dtype = point.scalars, point.scalars.precision.dtype
    gradient, saddle = face.keep(point.gradient), model.bend < 0
    slope = _vector.dot(gradient, model.direction, dtype)
    blocked = _vector.dot(model.direction, face.admit(model.direction), dtype) > _vector.dot(
        model.direction, optax.tree.scale(-1, face.admit(optax.tree.scale(-1, model.direction))), dtype
    )
    backwards = saddle & ((slope > 0) | ((slope == 0) & blocked))
    heading = face.admit(_vector.scale(jnp.where(backwards, 1.0, -1.0), model.direction))
    slope = -_vector.dot(gradient, heading, dtype)
    length = point.metric.of_steps(heading, heading, dtype)
    usable = model.complete & ((slope < 0) | saddle) & (length > 0) & (length < jnp.inf)
    heading = _vector.select(usable, heading, point.metric.raised(gradient))
    point = _redirect(point, optax.tree.scale(-1, heading), face)

    course = point.scalars.course
    level = noise.at_minimum(state, state.findings.energy) / course.unit
    visible = jnp.sqrt(2 * ESCAPE * level) / jnp.sqrt(-model.bend)
    escape = jnp.where(state.fun == 0, course.guess, jnp.minimum(visible, 10 * course.guess))
    # A Newton step is trusted only as far as x is large, lest it leap onto a plateau.
    newton = jnp.where(point.scalars.watch.size > 0, jnp.minimum(1, 30 * course.guess), 1)
    guess = jnp.where(usable, jnp.where(saddle, escape, newton), course.guess)
    # A search needs a slope, so a saddle lends it a little of that which lies ahead.
    slope = jnp.where(usable, jnp.minimum(course.slope, guess * model.bend / 16), course.slope)
    course = course._replace(guess=guess, slope=slope)
    return point._replace(scalars=dataclasses.replace(point.scalars, course=course))


def _redirect(point: Iterate, direction: Vector, face: Face, guess: float | None = None) -> Iterate:
    """Restart along a direction, with every length taken anew in the present metric."""
    state, metric, dtype = point.scalars, point.metric, point.scalars.precision.dtype
    gradient = face.keep(point.gradient)
    gg, dd = metric.of_gradients(gradient, gradient, dtype), metric.of_steps(direction, direction, dtype)
    watch = state.watch._replace(
        size=metric.largest(point.x, dtype), record_norm=jnp.sqrt(gg) * state.course.unit
    )
    state = dataclasses.replace(state, watch=watch)
    course = state.course._replace(
        slope=_vector.dot(gradient, direction, dtype),
        gg=gg,
        dd=dd,
        guess=first_step(state, dd) if guess is None else guess + 0 * gg,
        since_restart=0 * state.nit,
        quadratic_run=0 * state.nit,
    )
    pairs = point.pairs and point.pairs._replace(written=0 * point.pairs.written)
    return point._replace(
        direction=direction, pairs=pairs, scalars=dataclasses.replace(state, course=course)
    )


def _resume(point: Iterate, settings: Settings) -> Iterate:
    state = dataclasses.replace(point.scalars, due=0 * point.scalars.due)
    return point._replace(scalars=state.with_status(stopping.apply_limits(state, settings)))


def restore_factor(point: Iterate, blank: Iterate) -> Iterate:
    """Where a batch has dropped the factor from its results, measure it again at once."""
    if not (point.learned and blank.learned) or point.learned.factor is not None:
        return point
    state, factor = point.scalars, blank.learned.factor
    if factor is None:
        return point
    had, learning = state.learning.has_factor, state.learning
    learning = learning._replace(
        has_factor=had & False, measure_at=jnp.where(had, 0, learning.measure_at)
    )
    return point._replace(
        learned=point.learned._replace(factor=factor),
        scalars=dataclasses.replace(state, learning=learning),
    )


def skip_examination(point: Iterate, settings: Settings) -> Iterate:
    """For a caller that has no Hessian, and need not know why progress has stopped."""
    state = point.scalars
    hopeless = (state.due == Due.STALLED) & (state.watch.idle >= verdict.MAX_FUTILE + 1)
    state = state.with_status(first_true([(hopeless, Status.LINE_SEARCH_FAILED)], Status.RUNNING))
    return _vector.select(
        is_examination_due(point.scalars), _resume(point._replace(scalars=state), settings), point
    )
