"""Whether the way that a saved solve ended still stands under this call's objective and options."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.random import random_like
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.models import is_inexact
from scg_jax._inputs.objective import Evaluation, Evaluator
from scg_jax._solver.curvature import learning
from scg_jax._solver.examination import examine
from scg_jax._solver.iterate import Due, Iterate, PackedIterate, Scalars, first_true
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise

MARGIN = 16  # times the noise in a slope, as a false alarm costs a solve
NEIGHBOURS = 6  # in opposite pairs, so that a variable on a bound moves too


class _Spread(NamedTuple):
    """The most that short random steps s change each entry by."""

    gradient: list[Array]
    aux: list[Array]
    sy: Array  # the largest |s'y|, with y the change in the gradient


def recheck(
    saved: Iterate, objective: Evaluator, settings: Settings
) -> tuple[Array, Vector, Evaluation]:
    """Whether it stands; x within the bounds; and the evaluation there."""
    scalars, precision = saved.scalars, saved.scalars.precision
    x, dtype, share = settings.region.project(saved.x), precision.dtype, precision.eps**0.5
    fun, gradient, aux = here = objective.evaluate(x, scalars.line.unit)
    spread = _spread_around(x, here, objective, settings, scalars)

    sizes = list(map(jnp.abs, x))
    xhx = vectors.dot(sizes, spread.gradient, dtype) / share
    sensitivity = vectors.dot(sizes, list(map(jnp.abs, gradient)), dtype)
    level = noise.at_minimum(scalars, xhx) + noise.from_rounding_x(scalars, sensitivity)
    is_same = (fun == scalars.fun) | (jnp.abs(noise.change_to(fun, scalars)) <= level)
    for old, new, change in zip(saved.gradient, gradient, spread.gradient, strict=True):
        stiffness = jnp.where(spread.sy > 0, change * (change / spread.sy), 0)  # H_ii at least
        leeway = precision.roundings(noise.ROUNDINGS) * (change / share + jnp.abs(new))
        is_same &= _agrees(old, new, leeway + MARGIN * noise.in_slope(scalars, stiffness))
    for old, new, change in zip(saved.aux, aux, spread.aux, strict=True):
        is_same &= _agrees(old, new, _leeway_in_aux(new, change, share))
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


def _spread_around(
    x: Vector, here: Evaluation, objective: Evaluator, settings: Settings, scalars: Scalars
) -> _Spread:
    """Each variable moves by about the root of eps times itself, or times 1 if it is 0."""
    dtype, share = scalars.precision.dtype, scalars.precision.eps**0.5

    def widen(draw: Array, spread: _Spread) -> _Spread:
        pairs = zip(x, random_like(x, draw >> 1), strict=True)
        steps = [jnp.where(leaf == 0, 1, leaf) * factors for leaf, factors in pairs]
        near = vectors.add_scaled(x, jnp.where(draw & 1, share, -share), steps)
        near = settings.region.project(near)
        there = objective.evaluate(near, scalars.line.unit)
        y = optax.tree.sub(there.gradient, here.gradient)
        y = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in y]
        found = _Spread(
            [jnp.abs(leaf).astype(dtype) for leaf in y],
            [_distance(*pair).astype(dtype) for pair in zip(there.aux, here.aux, strict=True)],
            jnp.abs(vectors.dot(optax.tree.sub(near, x), y, dtype)),
        )
        return jax.tree.map(jnp.fmax, spread, found)

    blank = jax.tree.map(lambda leaf: _distance(leaf, leaf).astype(dtype), (x, here.aux, here.fun))
    return shards.fori_loop(np.int32(0), np.int32(NEIGHBOURS), widen, _Spread(*blank))


def _distance(left: Array, right: Array) -> Array:
    """1 between unequal entries that are no floats."""
    return jnp.abs(left - right) if is_inexact(left) else left != right


def _leeway_in_aux(new: Array, change: Array, share: float) -> Array:
    if not is_inexact(new):
        return change
    leeway = change + share * jnp.abs(new).astype(change.dtype)
    return jnp.max(leeway, where=jnp.isfinite(leeway), initial=0)


def _agrees(old: Array, new: Array, leeway: Array) -> Array:
    both_nan = (old != old) & (new != new)
    return jnp.all((old == new) | both_nan | (_distance(old, new).astype(leeway.dtype) <= leeway))
