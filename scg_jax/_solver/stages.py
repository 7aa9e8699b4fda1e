"""The pure stages of an iteration, which any driver can put in a loop of its own.

They alternate between work on vectors, which ends in a few scalars, and decisions on scalars.
Under vmap every lane goes through them, and they leave alone those that are not `wanted`.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import Packed, barrier
from scg_jax._core.reduce import ROW
from scg_jax._core.status import Status
from scg_jax._core.vectors import Largest, Product, Vector
from scg_jax._inputs.objective import Evaluation, Evaluator
from scg_jax._solver import scaling
from scg_jax._solver.curvature import learning
from scg_jax._solver.direction.advance import NewPointScalars, advance
from scg_jax._solver.direction.plain import NewPoint, PreconditionedGradient
from scg_jax._solver.iterate import (
    Due,
    Iterate,
    PackedIterate,
    PackedScalars,
    Point,
    Scalars,
    first_true,
)
from scg_jax._solver.region import Slopes
from scg_jax._solver.search import line_search, look_back, modelled, probe
from scg_jax._solver.search.line_search import Phase, Search
from scg_jax._solver.search.probe import Probe
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, stall


def begin_probe(scalars: PackedScalars, settings: Settings, wanted: Array) -> Packed[Probe]:
    def begin(scalars: Scalars) -> Probe:
        useful = ~modelled.is_expected(scalars) & ~scalars.needs_evaluation
        useful &= settings.direction_update.wants_probe(scalars.line.carried)
        affordable = _can_probe(scalars.nfev, settings)
        first = probe.begin(scalars, useful & affordable)
        looks_back = settings.tests_curvature
        return probe.or_look_back(first, scalars, affordable) if looks_back else first

    return scalars.derive(begin, when=wanted)


def take_probe(
    point: PackedIterate,
    objective: Evaluator,
    settings: Settings,
    probing: Packed[Probe],
    wanted: Array,
) -> Packed[Probe]:
    def judge(scalars: Scalars, probing: Probe, value: Array) -> Probe:
        probing = probe.judge(probing, scalars, value)
        affordable = _can_probe(scalars.nfev + probing.made, settings)
        return probing._replace(active=probing.active & affordable)

    objective = settings.objective_at(point, objective)
    value = objective.value(settings.region.along(point.open(), probing.open().alpha))
    return point.scalars.derive(judge, probing, value, replaces=probing, when=wanted)


def _can_probe(nfev: Array, settings: Settings) -> Array:
    return jnp.logical_not(criteria.is_out_of_evaluations(settings, nfev, reserve=2))


def begin_search(
    scalars: PackedScalars, settings: Settings, probed: Packed[Probe], wanted: Array
) -> Packed[Search]:
    """One that is not wanted is all zeros, and so idle."""

    def begin(scalars: Scalars, probed: Probe) -> Search:
        search = line_search.begin(scalars, settings.region, probed.alpha)
        if probed.look_back is None:
            return search
        # A look back leads to a fresh start, from a lower point or else from x.
        alpha = jnp.where(probed.look_back.moves, probed.alpha, 0)
        afresh = search._replace(phase=0 * search.phase - Phase.STARTED, alpha=alpha)
        return vectors.select(scalars.looks_back, afresh, search)

    return scalars.derive(begin, probed, when=wanted)


def take_trial(
    packed: PackedIterate,
    objective: Evaluator,
    settings: Settings,
    probed: Packed[Probe],
    search: Packed[Search],
    wanted: Array,
) -> tuple[Packed[Search], Evaluation]:
    """Evaluate the search's next step, and judge it."""

    def judge(scalars: Scalars, probed: Probe, search: Search, value: Array, at: Slopes) -> Search:
        nfev = scalars.nfev + probed.made + search.trials + 1
        last_evaluation = criteria.is_out_of_evaluations(settings, nfev, reserve=1)
        return line_search.judge(search, scalars, settings.method, value, at, last_evaluation)

    def interpolate(scalars: Scalars, old: Search, new: Search) -> Search:
        return line_search.with_next_step(old, new, scalars, settings.method)

    point, alpha, derive = packed.open(), search.open().alpha, packed.scalars.derive
    objective = settings.objective_at(packed, objective)
    trial = objective.evaluate(trial_point(point, settings, alpha), point.scalars.next_unit)
    slopes = settings.region.slopes(point, alpha, trial.gradient, settings.dot)
    judged = derive(judge, probed, search, trial.fun, slopes, replaces=search, when=wanted)
    going_on = wanted & judged.open().active
    return derive(interpolate, search, judged, replaces=judged, when=going_on), trial


def end_iteration(
    packed: PackedIterate,
    settings: Settings,
    probed: Packed[Probe],
    ended: Packed[Search],
    trial: Evaluation,
    wanted: Array,
) -> PackedIterate:
    """Take the step that a search found, choose the next direction, and test for the end.

    Its vectors are meaningless where it is not `wanted`.
    """
    point, search, outer = packed.open(), ended.open(), settings.outer
    settings = settings if outer is None else outer.settings_at(packed, settings)
    at_new_point, h = _inner_products(point, settings, search, trial)
    decide = partial(_decide, settings)
    decided = packed.scalars.updated(decide, probed, ended, at_new_point, when=wanted)
    step = decided.open().step
    tried, x = _arrive(point, settings, search._replace(alpha=step.alpha))
    gradient = modelled.blend(search.ratio, point.gradient, trial.gradient)
    # The barrier lets XLA update the direction and the gradient in place.
    x, direction, gradient = barrier((x, point.direction, gradient))
    face = settings.region.face(x, gradient)
    kept = vectors.scale(step.beta, face.carry(direction))
    moved = point._replace(
        x=x,
        gradient=gradient,
        direction=vectors.add_scaled(kept, -step.theta, h.vector or face.keep(gradient)),
        aux=trial.aux,
        pairs=h.pairs,
        last_evaluated=point.last_evaluated and Point(tried, trial.gradient),
    )
    packed = PackedIterate.of(moved, decided)
    return packed if outer is None else outer.after_iteration(packed, wanted)


def trial_point(point: Iterate, settings: Settings, alpha: Array) -> Vector:
    x = settings.region.along(point, alpha)
    if point.last_evaluated is None:
        return x
    return barrier(vectors.select(point.scalars.modelled & (alpha == 0), point.last_evaluated.x, x))


def _arrive(point: Iterate, settings: Settings, search: Search) -> tuple[Vector, Vector]:
    """The x of a search's last trial, and that of its step. Keeping the first would cost a copy."""
    if search.model_step is None:
        return (x := trial_point(point, settings, search.alpha)), x
    tried = trial_point(point, settings, search.model_step.tried)
    rest = search.alpha - search.model_step.tried
    return tried, settings.region.along(point._replace(x=tried), rest)


def _inner_products(
    point: Iterate, settings: Settings, search: Search, trial: Evaluation
) -> tuple[NewPointScalars, PreconditionedGradient]:
    """The inner products at the point that a search ended at, and h there."""
    scalars, region, dtype = point.scalars, settings.region, point.scalars.precision.dtype
    tried, x = _arrive(point, settings, search)
    fun = trial.fun if search.model_step is None else search.model_step.fun
    gradient = modelled.blend(search.ratio, point.gradient, trial.gradient)
    face = region.face(x, gradient)
    times_diagonal = point.metric.kept_in_loop(search.alpha).times_diagonal(face.keep(gradient))
    free = face.keep(trial.gradient)  # a tolerance is met only by a point that was evaluated
    products = Product(times_diagonal, point.gradient), Product(free, times_diagonal)
    largest = None
    if settings.method.traits.keeps_rounding or scalars.precision.size > ROW:
        cross, gg = (settings.dot(*pair, dtype) for pair in products)
    else:
        cross, gg, largest = vectors.together(dtype, *products, Largest(free))
    least_gg = gg
    if search.ratio is not None:
        gg, least_gg = modelled.squared_norms(search.ratio, cross, gg)
    if largest is None:
        largest = criteria.largest_gradient(free, least_gg, scalars, settings)
    projected = settings.termination.projected_gradient(
        region, tried, trial.gradient, scalars.next_unit
    )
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


def _decide(
    settings: Settings, old: Scalars, probed: Probe, search: Search, at_new_point: NewPointScalars
) -> Scalars:
    safeguarded, termination = settings.method.traits.safeguarded, settings.termination
    new = advance(old, settings, search, at_new_point)
    if safeguarded:
        new = dataclasses.replace(new, monitor=stall.observe(old, new, search, termination))
    finite = jnp.isfinite(new.fun) & jnp.isfinite(at_new_point.largest)
    finite &= ~jnp.isnan(at_new_point.gg) & jnp.isfinite(new.monitor.start_size)
    status = first_true(
        [
            (search.phase == Phase.UNBOUNDED, Status.UNBOUNDED),
            (~finite, Status.NONFINITE),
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
        nfev=old.nfev + probed.made + search.trials,
        njev=old.njev + search.trials,
        needs_evaluation=next_unit != new.line.unit,
        next_unit=next_unit,
        update_due=learning.is_update_due(new, settings.plan),
        report_due=jnp.asarray(settings.is_watched),
    )
    if safeguarded:
        new = _with_review_due(old, new, settings)
    if probed.look_back is not None:
        new = vectors.select(old.looks_back, look_back.conclude(probed.look_back, new), new)
    limited = jnp.where(new.due != Due.NOTHING, new.status, criteria.apply_limits(new, settings))
    return new.with_status(limited)


def _with_review_due(old: Scalars, new: Scalars, settings: Settings) -> Scalars:
    running = new.status == Status.RUNNING
    # A measurement begins with an evaluation.
    running &= jnp.logical_not(criteria.is_out_of_evaluations(settings, new.nfev, reserve=0))
    due = stall.what_is_due(old, new, settings.termination)
    new = dataclasses.replace(new, due=jnp.where(running & ~new.needs_evaluation, due, 0))
    if not settings.tests_curvature:
        return new
    confirmed = settings.termination.is_confirmed(new)
    ending = first_true([(new.examination.has_run_away, Status.UNBOUNDED)], Status.CONVERGED)
    return dataclasses.replace(
        new, status=jnp.where(confirmed, ending, new.status), due=jnp.where(confirmed, 0, new.due)
    )
