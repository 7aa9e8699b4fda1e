"""Works out the next direction from the step that a search found."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._methods.base import Step
from scg_jax._solver.direction import restart
from scg_jax._solver.iterate import Scalars, SearchLine, StepRecord
from scg_jax._solver.search import line_search, modelled, probe
from scg_jax._solver.search.line_search import Phase, Search
from scg_jax._solver.settings import Settings

QUADRATIC_TOLERANCE = 1e-3
GUESS_RANGE = 1e4  # the most that the expected step size changes by in one iteration
GUESS_GROWTH = 10.0  # and grows by where f is not quadratic, lest it leap onto a plateau
FIRST_STEP = 0.01  # relative to the size of x
SHARED_BY = 1024  # variables


class NewPointScalars(NamedTuple):
    """What is known of the point that a search ended at, in the variables that are free there."""

    fun: Array
    evaluated_fun: Array  # at the search's last trial
    gg: Array  # g+'D g+
    cross: Array  # g+'D g
    largest: Array  # max|g+|
    optimality: Array  # what the tolerance is for
    on_face: dict[str, Array]
    h: Any  # the inner products of the preconditioned gradient


def advance(
    scalars: Scalars, settings: Settings, search: Search, at_new_point: NewPointScalars
) -> Scalars:
    """theta and beta for d+, or a restart, and the step size that the next search starts from."""
    line, alpha = scalars.line, search.alpha
    method, direction_update = settings.method, settings.direction_update
    mu = line_search.final_mu(search, scalars, method, at_new_point.fun)
    step = _products(line, search, mu, at_new_point)
    new = direction_update.next_direction(method, step, line.carried, at_new_point.h)

    old_slope, new_slope = search.slopes.over_step(line.slope)
    sy = alpha * (new_slope - old_slope)
    mean_drop = alpha * jnp.abs(old_slope + new_slope)
    is_quadratic = jnp.abs(mu) <= QUADRATIC_TOLERANCE * mean_drop
    quadratic_run = jnp.where(is_quadratic, line.quadratic_run + 1, 0)
    since_restart = line.since_restart + 1
    usable = (new.slope < 0) & (new.dd > 0) & (new.dd < jnp.inf)
    restarting = (search.phase != Phase.ACCEPTED) | ~usable
    if method.traits.restarts:
        restarting |= restart.is_due(scalars.precision.size, since_restart, quadratic_run)
    afresh: Any = (direction_update.restart(step, at_new_point.h), 0, 0)
    new, since_restart, quadratic_run = vectors.select(
        restarting, afresh, (new, since_restart, quadratic_run)
    )

    most = jnp.where(is_quadratic, GUESS_RANGE, GUESS_GROWTH).astype(new.slope.dtype)
    accepted, growth = search.phase == Phase.ACCEPTED, line.slope / new.slope
    modelling = scalars.modelling
    if modelling is not None and search.model_step is not None:
        modelling = modelled.after_step(
            modelling,
            search.model_step,
            accepted,
            search.curvature(line),
            at_new_point.evaluated_fun,
        )
        growth = modelled.expected_step(modelling, new.slope / alpha, new.dd, growth)
    guess = jnp.where(
        accepted,
        direction_update.guess(alpha * jnp.clip(growth, 1 / GUESS_RANGE, most), at_new_point.h),
        first_step(scalars, afresh[0].dd),
    )
    error = jnp.where(search.trials == 1, jnp.abs(search.slopes.end / line.slope), 1)
    signal_to_noise = probe.next_signal_to_noise(line.signal_to_noise, error)
    line = SearchLine(
        unit=scalars.next_unit,
        slope=new.slope,
        gg=step.new_gg,
        dd=new.dd,
        guess=guess,
        signal_to_noise=jnp.where(
            modelled.is_expected(scalars), line.signal_to_noise, signal_to_noise
        ),
        since_restart=since_restart,
        quadratic_run=quadratic_run,
        carried=new.carried,
    )
    nit = jnp.where(alpha > 0, scalars.nit + 1, scalars.nit)
    record = StepRecord(alpha, mu, new.beta, new.theta, search.phase, old_slope, sy)
    return dataclasses.replace(
        scalars, fun=at_new_point.fun, nit=nit, line=line, step=record, modelling=modelling
    )


def _products(line: SearchLine, search: Search, mu: Array, at_new_point: NewPointScalars) -> Step:
    """Every product that a rule needs follows from two passes over memory; y is never formed."""
    step = Step(
        alpha=search.alpha / line.unit,
        mu=mu / line.unit,
        old_slope=line.slope,
        new_slope=search.slopes.end,
        old_gg=line.gg,
        new_gg=at_new_point.gg,
        cross=at_new_point.cross,
        dd=line.dd,
        unit=line.unit,
    )
    return step._replace(**at_new_point.on_face)


def first_step(scalars: Scalars, dd: Array) -> Array:
    """A step that is short beside x, so as not to leap over the nearest minimum."""
    size, share = scalars.monitor.size, FIRST_STEP
    if scalars.modelling is not None:  # shared by very many variables, it would hardly move any
        share *= max(1.0, (scalars.precision.size / SHARED_BY) ** 0.5)
    return share * jnp.where(size > 0, size, 1) / jnp.sqrt(dd)
