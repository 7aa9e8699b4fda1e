"""Takes an exact step with one gradient and no probe, where f is nearly quadratic.

The slopes at x and at a trial x + a d say where the minimum along d lies, at x + r a d. The
iteration moves there without evaluating: the gradient is g + r (g_a - g). On a quadratic that is
linear CG, and the paper's mu says how far f is from one. Users see the trial, never the model.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.vectors import Vector
from scg_jax._solver.iterate import Iterate, ModellingState, Point, Scalars
from scg_jax._solver.region import Slopes
from scg_jax._solver.stopping import noise

# These three bound the cubic term of f along a step, as a share of the quadratic one.
NEARLY_QUADRATIC = 0.03  # after QUADRATIC_RUN steps with no more than this, probes are skipped
QUADRATIC = 1e-3  # even a probed step is modelled: CG never makes up for one inexact step
TOLERANCE = 0.03  # of that share times the share of the step that is modelled
QUADRATIC_RUN = 2
LONGEST = 8.0  # the greatest r, which multiplies the gradient's error
SHORTFALL = 0.85  # of the trial, as one that overshoots too far has to be followed by another
DOUBT = 4  # trials without a decrease, after which a modelled x is in doubt


class ModelledStep(NamedTuple):
    """Where the last trial leads: to itself, or to a modelled point."""

    tried: Array  # a
    ratio: Array  # r, or 1 for the trial itself
    fun: Array
    mu: Array
    is_nearly_quadratic: Array


def prepare(point: Iterate, wanted: bool) -> Iterate:
    """The evaluated iterate, with room for what modelling carries if that is wanted."""
    point = point.evaluated()
    scalars, modelling, last_evaluated = point.scalars, None, None
    if wanted:
        zero = jnp.zeros_like(scalars.line.gg)
        modelling = ModellingState(scalars.fun, zero > 0, 0 * scalars.nit, zero)
        last_evaluated = Point(point.x, point.gradient)
    return point._replace(
        scalars=dataclasses.replace(scalars, modelling=modelling), last_evaluated=last_evaluated
    )


def is_expected(scalars: Scalars) -> Array | np.bool_:
    """Whether the next step should be modelled, and so needs no probe."""
    return (
        np.False_ if scalars.modelling is None else scalars.modelling.quadratic_run >= QUADRATIC_RUN
    )


def no_modelled_step(scalars: Scalars) -> ModelledStep | None:
    zero = jnp.zeros_like(scalars.line.gg)
    return scalars.modelling and ModelledStep(zero, zero + 1, scalars.fun, zero, zero > 0)


def try_step(
    scalars: Scalars, alpha: Array, value: Array, mu: Array, slopes: Slopes, wanted: Array
) -> ModelledStep:
    line, precision = scalars.line, scalars.precision
    turn = slopes.end - line.slope
    ratio, cubic_share = -line.slope / turn, jnp.abs(mu) / (alpha * turn)
    eligible = (turn > 0) & slopes.is_straight(alpha * jnp.maximum(ratio, 1))
    eligible &= scalars.nit < scalars.learning.factor_from  # a modelled gradient would mislead it
    trusted = wanted & eligible & (is_expected(scalars) | (cubic_share <= QUADRATIC))
    trusted &= (ratio <= LONGEST) & (cubic_share * jnp.abs(1 - ratio) <= TOLERANCE)
    least = precision.roundings(noise.STEP_ROUNDINGS) * scalars.monitor.size
    trusted &= alpha * jnp.sqrt(line.dd) > least
    # Users see the trial, so it must be no worse than the last, even where f is too coarse to tell.
    trusted &= (_rise(value, scalars) < -1) | (is_no_worse(value, scalars) & (ratio >= 0.5))

    # The cubic through both ends gives f, but far beyond them it would amplify an error in f.
    cubic = jnp.maximum(ratio**2 * (3 - 2 * ratio), 0)
    change = (ratio * alpha * line.slope - cubic * mu) / 2
    fun = scalars.fun.astype(precision.dtype) + change * line.unit
    return ModelledStep(
        tried=alpha,
        ratio=jnp.where(trusted, ratio, 1),
        fun=jnp.where(trusted, fun.astype(value.dtype), value),
        mu=jnp.where(trusted, ratio**2 * mu, mu),
        is_nearly_quadratic=eligible & (cubic_share <= NEARLY_QUADRATIC),
    )


def is_doubted(scalars: Scalars, trials: Array, descended: Array, exhausted: Array) -> Array:
    """Whether a search from a modelled x should give way to a fresh start.

    One that has `descended` bears the model out, and may be on its way to the long step that CG
    needs along a soft direction.
    """
    return scalars.modelled & (
        scalars.needs_evaluation | exhausted | ((trials >= DOUBT) & ~descended)
    )


def is_no_worse(value: Array, scalars: Scalars) -> Array:
    return ~(_rise(value, scalars) > 1)


def _rise(value: Array, scalars: Scalars) -> Array:
    """Above the last point that was evaluated, in noise levels."""
    return (value.astype(scalars.precision.dtype) - scalars.evaluated_fun) / noise.level(scalars)


def blend(ratio: Array | None, here: Vector, at_trial: Vector) -> Vector:
    """The gradient where the step ends, or anything that is linear in it."""
    if ratio is None:
        return at_trial
    return vectors.add_scaled(vectors.scale(1 - ratio, here), ratio, at_trial)


def squared_norms(ratio: Array, with_old: Array, with_trial: Array) -> tuple[Array, Array]:
    """g+'g+ and a lower bound on g_a'g_a, from the products of g+ with g and the trial's g_a.

    This saves a large problem from writing the modelled gradient out twice.
    """
    gg = jnp.maximum(blend(ratio, [with_old], [with_trial])[0], 0)
    return gg, jnp.where(ratio == 1, gg, with_trial * (with_trial / gg))


def after_step(
    before: ModellingState,
    model_step: ModelledStep,
    accepted: Array,
    curvature: Array,
    evaluated_fun: Array,
) -> ModellingState:
    nearly_quadratic = accepted & model_step.is_nearly_quadratic
    mean = jnp.where(
        before.quadratic_run > 0, jnp.sqrt(before.curvature) * jnp.sqrt(curvature), curvature
    )
    return ModellingState(
        evaluated_fun=evaluated_fun,
        modelled=model_step.ratio != 1,
        quadratic_run=jnp.where(nearly_quadratic, before.quadratic_run + 1, 0),
        curvature=jnp.where(nearly_quadratic, mean, 0),
    )


def expected_step(now: ModellingState, slope: Array, dd: Array, otherwise: Array) -> Array:
    """The curvature along d changes less from one iteration to the next than the step does."""
    return jnp.where(now.quadratic_run > 0, SHORTFALL * -slope / (now.curvature * dd), otherwise)
