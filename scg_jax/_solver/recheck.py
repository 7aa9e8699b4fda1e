"""Whether the way that a saved solve ended still stands under this call's objective and options."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, Evaluator
from scg_jax._solver.curvature import learning
from scg_jax._solver.examination import examine
from scg_jax._solver.iterate import Due, Iterate, PackedIterate, first_true
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise

MARGIN = 16  # times the noise in a slope, as a false alarm costs a solve


def recheck(
    saved: Iterate, objective: Evaluator, settings: Settings
) -> tuple[Array, Vector, Evaluation]:
    """Whether it stands; x within the bounds; and the evaluation there.

    A second evaluation, a short step downhill, shows the size of rounding errors.
    """
    scalars, dtype = saved.scalars, saved.scalars.precision.dtype

    def dot_of_sizes(left: Vector, right: Vector) -> Array:
        return vectors.dot(list(map(jnp.abs, left)), list(map(jnp.abs, right)), dtype)

    x, share = settings.region.project(saved.x), scalars.precision.eps**0.5
    fun, gradient, aux = here = objective.evaluate(x, scalars.line.unit)
    near = settings.region.project(_downhill(x, gradient, share))
    there = objective.evaluate(near, scalars.line.unit)
    y = [
        jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in optax.tree.sub(there.gradient, gradient)
    ]

    xhx, sensitivity = dot_of_sizes(x, y) / share, dot_of_sizes(x, gradient)
    level = noise.at_minimum(scalars, xhx) + noise.from_rounding_x(scalars, sensitivity)
    slope_change = dot_of_sizes(x, optax.tree.sub(gradient, saved.gradient))
    is_same = (fun == scalars.fun) | (jnp.abs(noise.change_to(fun, scalars)) <= level)
    terms = scalars.precision.roundings(noise.ROUNDINGS) * (xhx + sensitivity)
    is_same &= slope_change <= terms + MARGIN * noise.in_slope(scalars, xhx)
    for old, new, nearby in zip(saved.aux, aux, there.aux, strict=True):
        is_same &= _agrees(old, new, nearby, share)
    if not settings.termination.tests_curvature:
        largest = criteria.optimality(saved._replace(gradient=gradient), settings)
        is_minimum = criteria.is_converged(scalars, settings, largest)
    else:
        is_minimum = _passes_again(saved._replace(x=x, gradient=gradient), objective, settings)

    is_finite = jnp.isfinite(fun) & jnp.isfinite(vectors.max_abs(x + gradient, dtype))
    is_outside = vectors.max_abs(optax.tree.sub(x, saved.x), dtype) > 0
    stands = is_same & (is_minimum | (scalars.status != Status.CONVERGED))
    return jnp.where(scalars.status == Status.NONFINITE, ~is_finite, stands) & ~is_outside, x, here


def _passes_again(point: Iterate, objective: Evaluator, settings: Settings) -> Array:
    """The test of a minimum, in which a saved success counts as a first pass."""
    settings = dataclasses.replace(settings, limits=settings.limits._replace(maxfev=None))
    point = learning.prepare(point, settings.direction_update, settings.plan)
    scalars = point.scalars
    fun = scalars.fun.astype(scalars.precision.dtype)
    scalars = dataclasses.replace(
        scalars,
        due=first_true([(scalars.status == Status.CONVERGED, Due.STALLED)], Due.NOTHING),
        monitor=scalars.monitor._replace(start_fun=fun),
        examination=scalars.examination._replace(fun=fun, passed=jnp.isfinite(fun)),
    )
    examined = examine(PackedIterate.of(point._replace(scalars=scalars)), objective, settings)
    return examined.scalars.open().examination.passed


def _agrees(old: Array, new: Array, nearby: Array, share: float) -> Array:
    """Whether an array of aux has changed by no more than the step changes it."""
    if not jax.dtypes.issubdtype(new.dtype, jnp.inexact):
        return jnp.all((old == new) | (nearby != new))
    leeway = jnp.abs(nearby - new) + share * jnp.abs(new)
    leeway = jnp.max(leeway, where=jnp.isfinite(leeway), initial=0)
    return jnp.all((old == new) | (jnp.abs(old - new) <= leeway) | jnp.isnan(old) & jnp.isnan(new))


def _downhill(x: Vector, gradient: Vector, share: float) -> Vector:
    """Each variable moves by that share of itself, or of 1 if it is 0."""

    def move(leaf: Array, g: Array) -> Array:
        size = jnp.where(leaf == 0, 1, jnp.abs(leaf)).astype(leaf.dtype)
        return leaf - share * size * jnp.where(g == 0, 1, jnp.sign(g))

    return list(map(move, x, gradient))
