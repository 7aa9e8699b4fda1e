"""Learns the units of the variables from the start and the steps, at no cost in evaluations.

Over a window of steps, the sums of s_i^2 / s'y and of y_i^2 / s'y have a ratio whose square root
changes with the unit of x_i as the inverse Hessian does. It is noisy, and a needless change of
metric slows CG, so a proposal is adopted only if it is drastic and the last window's agrees.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import flattening, vectors
from scg_jax._core.precision import Precision
from scg_jax._core.reduce import greatest, least, total
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature import metric
from scg_jax._solver.curvature.metric import STORED
from scg_jax._solver.direction.advance import StepRecord
from scg_jax._solver.iterate import Iterate, LearningSchedule, Scalars, Window
from scg_jax._solver.region import Face
from scg_jax._solver.search.line_search import Phase

FIRST_WINDOW = 50  # the iteration at which it closes; an easy solve has none
SAMPLES = 10  # steps in a window
DRASTIC = math.log(100)  # the spread of a change in D
FURTHEST = math.log(1e4)  # that one window moves an entry
FAR_OUT = math.log(1e6)  # a spread that calls for a measurement
AGREEMENT = 0.9  # the correlation of two proposals' logarithms
START_SPREAD = 16  # times n, which is about the spread of the sizes in a random start


def is_uneven(x: Vector, dtype: Any) -> Array:
    """Whether the sizes in a start differ so much that they may be its units."""
    sizes = jnp.abs(flattening.flatten(x, dtype))
    return greatest(sizes) > START_SPREAD * len(sizes) * least(sizes, where=sizes > 0)


def from_start(x: Vector, gradient: Vector, precision: Precision) -> tuple[list[Array], Array]:
    """D = x^2, and whether the gradient bears that out, by being more even in those units."""
    sizes, slopes = (
        jnp.abs(flattening.flatten(vector, precision.dtype)) for vector in (x, gradient)
    )
    known = (sizes > 0) & (slopes > 0)
    before, after = (_scatter(jnp.log(values), known) for values in (slopes, slopes * sizes))
    most, smallest = greatest(sizes), least(sizes, where=sizes > 0)
    shares = jnp.where(sizes > 0, sizes, jnp.clip(1, smallest, most)) / most  # a zero counts as 1
    return metric.stored(flattening.unflatten_sizes(shares**2, x), precision), after < before


def _scatter(values: Array, known: Array) -> Array:
    mean = total(values, where=known) / total(known.astype(values.dtype))
    return total((values - mean) ** 2, where=known)


def blank_window(x: Vector) -> Window:
    def zeros(dtype: Any = None) -> list[Array]:
        return [jnp.zeros_like(leaf, dtype) for leaf in x]

    return Window(zeros(STORED), zeros(STORED), zeros(STORED), zeros())


def cleared(window: Window) -> Window:
    return blank_window(window.gradient)._replace(gradient=window.gradient)


def takes_next_step(scalars: Scalars) -> Array:
    left = scalars.learning.rescale_at - scalars.nit
    return (left > 0) & (left <= SAMPLES)


def takes_last_step(scalars: Scalars) -> Array:
    return scalars.learning.sampled == scalars.nit - 1


def sample(point: Iterate, step_record: StepRecord, face: Face) -> Iterate:
    """Add the y of the last step and the expected s of the next, if the window takes them."""
    scalars, learned, line = point.scalars, point.learned, point.scalars.line
    assert learned is not None and learned.window is not None
    window, opens = learned.window, scalars.learning.rescale_at - scalars.nit >= SAMPLES
    # A typical step size keeps the sums in range.
    before = scalars.learning.typical_step
    typical = jnp.where(scalars.update_due & opens, line.guess, before)
    last = (
        scalars.update_due
        & takes_last_step(scalars)
        & (step_record.phase == Phase.ACCEPTED)
        & (step_record.sy > 0)
    )
    following = scalars.update_due & takes_next_step(scalars)

    def add(sums: Vector, left: Vector, right: Vector, weight: Array, wanted: Array) -> Vector:
        terms = [
            (jnp.conj(a) * b).real.astype(weight.dtype) for a, b in zip(left, right, strict=True)
        ]
        terms = [jnp.where(wanted, weight * term, 0) for term in terms]
        return [(a.astype(b.dtype) + b).astype(STORED) for a, b in zip(sums, terms, strict=True)]

    d, y = point.direction, face.keep(optax.tree.sub(point.gradient, window.gradient))
    weight = line.guess / typical / -line.slope
    window = window._replace(
        steps=add(window.steps, d, point.metric.over_diagonal(d), weight, following),
        changes=add(
            window.changes, y, point.metric.times_diagonal(y), before / step_record.sy, last
        ),
        gradient=vectors.select(following, point.gradient, window.gradient),
    )
    sampled = jnp.where(following, scalars.nit, scalars.learning.sampled)
    scalars = dataclasses.replace(
        scalars, learning=scalars.learning._replace(sampled=sampled, typical_step=typical)
    )
    return point._replace(learned=learned._replace(window=window), scalars=scalars)


def close(
    window: Window, diagonal: list[Array], scalars: Scalars
) -> tuple[Window, list[Array], LearningSchedule, Array]:
    """The next window, the diagonal, the next window's schedule, and whether D has changed."""
    steps, changes, old = (optax.tree.cast(part, jnp.float32) for part in window[:3])
    ratios = [jnp.log(s / y) / 2 for s, y in zip(steps, changes, strict=True)]
    known = [jnp.isfinite(leaf).astype(jnp.float32) for leaf in ratios]
    ratios = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in ratios]
    mean = _dot(ratios, known) / jnp.maximum(_dot(known, known), 1)
    new = [k * jnp.clip(r - mean, -FURTHEST, FURTHEST) for r, k in zip(ratios, known, strict=True)]

    spread = _most(new) + _most(optax.tree.scale(-1, new))
    agreed = _dot(new, old) > AGREEMENT * jnp.sqrt(_dot(new, new) * _dot(old, old))
    adopted = agreed & (spread > DRASTIC)
    moved = [
        entries.astype(jnp.float32) * jnp.exp(jnp.where(adopted, change, 0))
        for entries, change in zip(diagonal, new, strict=True)
    ]
    diagonal = metric.stored(vectors.scale(1 / _most(moved), moved), scalars.precision)
    proposal = [jnp.where(adopted, 0, leaf).astype(STORED) for leaf in new]

    measure_at = jnp.minimum(scalars.learning.measure_at, 2 * scalars.examination.nit)
    # Windows are slow to settle a D that is far out, so products with the Hessian take over.
    learning = scalars.learning._replace(
        rescale_at=scalars.nit + jnp.where(adopted, SAMPLES, scalars.nit // 2),
        measure_at=jnp.where(spread > FAR_OUT, measure_at, scalars.learning.measure_at),
    )
    return cleared(window)._replace(proposal=proposal), diagonal, learning, adopted


def _most(values: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, [greatest(leaf) for leaf in values])


def _dot(left: list[Array], right: list[Array]) -> Array:
    return vectors.dot(left, right, jnp.float32)
