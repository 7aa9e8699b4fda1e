"""The pure stages of an iteration, which any driver can put in a loop of its own.

They alternate between work on vectors, which ends in a few scalars, and decisions on scalars.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import barrier
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, Evaluator
from scg_jax._solver import scaling
from scg_jax._solver.curvature import learning
from scg_jax._solver.direction.advance import NewPointScalars, StepRecord, advance
from scg_jax._solver.direction.plain import NewPoint, PreconditionedGradient
from scg_jax._solver.iterate import (
    Due,
    Iterate,
    Point,
    Scalars,
    as_int32,
    blank_iterate,
    first_true,
    fresh_monitor,
    no_examination,
)
from scg_jax._solver.region import Slopes
from scg_jax._solver.search import line_search, modelled, probe
from scg_jax._solver.search.line_search import Phase, Search
from scg_jax._solver.search.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, stall


class Decision(NamedTuple):
    scalars: Scalars
    step_record: StepRecord


def start(x: Vector, shapes: Evaluation, settings: Settings) -> Iterate:
    point = blank_iterate(settings.region.project(x), shapes)
    return learning.prepare(point, settings.direction_update, settings.plan)


def begin_probe(scalars: Scalars, settings: Settings, wanted: Array) -> Probe:
    wanted &= settings.direction_update.wants_probe(scalars.line.carried)
    wanted &= ~modelled.is_expected(scalars)
    return probe.begin(
        scalars, wanted & ~scalars.needs_evaluation & _can_probe(scalars.nfev, settings)
    )


def evaluate_probe(
    point: Iterate, objective: Evaluator, settings: Settings, probing: Probe
) -> Array:
    return objective.value(settings.region.along(point, probing.alpha))


def judge_probe(scalars: Scalars, settings: Settings, probing: Probe, value: Array) -> Probe:
    probing = probe.judge(probing, scalars, value)
    affordable = _can_probe(scalars.nfev + probing.made, settings)
    return probing._replace(active=probing.active & affordable)


def _can_probe(nfev: Array, settings: Settings) -> Array:
    return jnp.logical_not(criteria.is_out_of_evaluations(settings, nfev, reserve=2))


def begin_search(scalars: Scalars, settings: Settings, probed: Probe, wanted: Array) -> Search:
    return line_search.begin(scalars, settings.region, probed.alpha, wanted)


def evaluate_trial(
    point: Iterate, objective: Evaluator, settings: Settings, search: Search
) -> tuple[Evaluation, Slopes]:
    """The evaluation at the search's next step, and the slopes there."""
    trial = objective.evaluate(_trial_point(point, settings, search.alpha), point.scalars.next_unit)
    return trial, settings.region.slopes(point, search.alpha, trial.gradient, settings.dot)


def _trial_point(point: Iterate, settings: Settings, alpha: Array) -> Vector:
    x = settings.region.along(point, alpha)
    if point.last_evaluated is None:
        return x
    return barrier(vectors.select(point.scalars.modelled & (alpha == 0), point.last_evaluated.x, x))


def _arrive(point: Iterate, settings: Settings, search: Search) -> tuple[Vector, Vector]:
    """The x of a search's last trial, and that of its step. Keeping the first would cost a copy."""
    if search.model_step is None:
        return (x := _trial_point(point, settings, search.alpha)), x
    tried = _trial_point(point, settings, search.model_step.tried)
    rest = search.alpha - search.model_step.tried
    return tried, settings.region.along(point._replace(x=tried), rest)


def judge_trial(
    scalars: Scalars,
    settings: Settings,
    probed: Probe,
    search: Search,
    value: Array,
    slopes: Slopes,
) -> Search:
    last_evaluation = criteria.is_out_of_evaluations(
        settings, scalars.nfev + probed.made + search.trials + 1, reserve=1
    )
    return line_search.judge(search, scalars, settings.method, value, slopes, last_evaluation)


def inner_products(
    point: Iterate, settings: Settings, search: Search, trial: Evaluation
) -> tuple[NewPointScalars, PreconditionedGradient]:
    """The inner products at the point that a search ended at, and h there."""
    scalars, region, dtype = point.scalars, settings.region, point.scalars.precision.dtype
    tried, x = _arrive(point, settings, search)
    fun = trial.fun if search.model_step is None else search.model_step.fun
    gradient = modelled.blend(search.ratio, point.gradient, trial.gradient)
    face = region.face(x, gradient)
    times_diagonal = point.metric.kept_in_loop(search.alpha).times_diagonal(face.keep(gradient))
    cross = settings.dot(times_diagonal, point.gradient, dtype)
    free = face.keep(trial.gradient)
    gg = least_gg = settings.dot(free, times_diagonal, dtype)
    if search.ratio is not None:
        gg, least_gg = modelled.squared_norms(search.ratio, cross, gg)
    # A tolerance is met only by the trial, which was evaluated.
    largest = criteria.largest_gradient(free, least_gg, scalars, settings)
    projected = criteria.projected_gradient(tried, trial.gradient, scalars.next_unit, settings)
    h = settings.direction_update.preconditioned_gradient(
        NewPoint(
            origin=point,
            gradient=gradient,
            face=face,
            times_diagonal=times_diagonal,
            gg=gg,
            accepted=search.phase == Phase.ACCEPTED,
            failed=search.phase == Phase.FAILED,
            displacement=lambda: region.displacement(point, search.alpha),
            mu=lambda: line_search.final_mu(search, scalars, settings.method, fun),
        )
    )
    at_new_point = NewPointScalars(
        fun=fun,
        evaluated_fun=trial.fun,
        gg=gg,
        cross=cross,
        largest=largest,
        optimality=largest if projected is None else vectors.max_abs(projected, dtype),
        on_face=face.products(point, gradient, settings.dot),
        h=h.products,
    )
    return at_new_point, h


def decide(
    scalars: Scalars,
    settings: Settings,
    probed: Probe,
    search: Search,
    at_new_point: NewPointScalars,
) -> Decision:
    """Choose the next direction after a search, and apply the stopping tests."""
    safeguarded = settings.method.traits.safeguarded
    new, step_record = advance(scalars, settings, search, at_new_point)
    if safeguarded:
        monitor = stall.observe(scalars, new, search, criteria.has_gtol(settings))
        new = dataclasses.replace(new, monitor=monitor)
    finite = (
        jnp.isfinite(new.fun) & jnp.isfinite(at_new_point.largest) & ~jnp.isnan(at_new_point.gg)
    )
    status = first_true(
        [
            (search.phase == Phase.UNBOUNDED, Status.UNBOUNDED),
            (~(finite & jnp.isfinite(new.monitor.start_size)), Status.NONFINITE),
            (criteria.is_converged(new, settings, at_new_point.optimality), Status.CONVERGED),
            (search.phase == Phase.OUT_OF_EVALUATIONS, Status.MAX_EVALS),
            ((search.phase == Phase.FAILED) & (not safeguarded), Status.LINE_SEARCH_FAILED),
        ],
        Status.RUNNING,
    )
    next_unit = scaling.next_unit(new, at_new_point.largest, settings.plan.learns)
    new = dataclasses.replace(
        new,
        status=status,
        nfev=scalars.nfev + probed.made + search.trials,
        njev=scalars.njev + search.trials,
        needs_evaluation=(next_unit != new.line.unit) | modelled.has_cancelled(scalars, new),
        next_unit=next_unit,
        update_due=learning.is_update_due(new, settings),
    )
    running = (status == Status.RUNNING) & (search.phase != Phase.IDLE) & ~new.needs_evaluation
    if safeguarded:
        due = stall.what_is_due(scalars, new, criteria.has_gtol(settings))
        # A measurement begins with an evaluation.
        running &= jnp.logical_not(criteria.is_out_of_evaluations(settings, new.nfev, reserve=0))
        new = dataclasses.replace(new, due=jnp.where(running, due, 0))
    limited = jnp.where(new.due != Due.NOTHING, status, criteria.apply_limits(new, settings))
    return Decision(new.with_status(limited), step_record)


def take_step(
    point: Iterate,
    settings: Settings,
    search: Search,
    trial: Evaluation,
    h: PreconditionedGradient,
    step_record: StepRecord,
) -> Iterate:
    """Update the vectors; the scalars are the decision's."""
    tried, x = _arrive(point, settings, search._replace(alpha=step_record.alpha))
    gradient = modelled.blend(step_record.ratio, point.gradient, trial.gradient)
    # The barrier lets XLA update the direction and the gradient in place.
    x, direction, gradient = barrier((x, point.direction, gradient))
    face = settings.region.face(x, gradient)
    kept = vectors.scale(step_record.beta, face.carry(direction))
    return point._replace(
        x=x,
        gradient=gradient,
        direction=vectors.add_scaled(kept, -step_record.theta, h.vector or face.keep(gradient)),
        aux=trial.aux,
        pairs=h.pairs,
        last_evaluated=point.last_evaluated and Point(tried, trial.gradient),
    )


def restart(saved: Iterate, settings: Settings) -> Iterate:
    """From nothing but a point, its evaluation and its counts. A finished solve stays as it is."""
    saved = learning.prepare(saved, settings.direction_update, settings.plan)
    finished = ~criteria.is_paused(saved.scalars)
    return vectors.select(finished, saved, reopen(saved, settings, outdated=True))


def reopen(point: Iterate, settings: Settings, outdated: Array | bool = False) -> Iterate:
    """Make an iterate from an earlier call ready to go on under new settings."""
    scalars, dtype = point.scalars, point.scalars.precision.dtype
    # The arguments may have changed, so no verdict rests on an old evaluation.
    last_evaluated = point.evaluated()
    converged = criteria.is_converged(
        scalars, settings, criteria.optimality(last_evaluated, settings)
    )
    x = settings.region.project(last_evaluated.x)
    outdated |= scalars.nfev == 0  # a start that a batch had no time for
    for new, old in zip(
        x + settings.region.project(point.x), last_evaluated.x + point.x, strict=True
    ):
        outdated |= new is not old and jnp.any(new != old)
    afresh = dataclasses.replace(
        last_evaluated.scalars,
        needs_evaluation=jnp.asarray(True),
        next_unit=jnp.ones_like(scalars.next_unit),
        monitor=fresh_monitor(x, dtype, scalars.monitor.gradient_scale)._replace(
            size=point.metric.largest(x, dtype)
        ),
        examination=no_examination(dtype)._replace(nit=scalars.nit),
    )
    # At a start `blend` multiplies the old gradient by 0, and 0 times NaN is NaN.
    finite = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in last_evaluated.gradient]
    scalars, x, gradient, direction = vectors.select(
        criteria.is_paused(scalars) & ~(converged | outdated),
        (scalars, point.x, point.gradient, point.direction),
        (afresh, x, finite, optax.tree.zeros_like(x)),
    )
    scalars = dataclasses.replace(
        scalars, status=as_int32(Status.RUNNING), due=as_int32(Due.NOTHING)
    )
    scalars = scalars.with_status(criteria.apply_limits(scalars, settings))
    return point._replace(x=x, gradient=gradient, direction=direction, scalars=scalars)
