"""Learns the units of the variables from the start and the steps, at no cost in evaluations.

Over a window of steps, the sums of s_i^2 / s'y and of y_i^2 / s'y have a ratio whose square root
changes with the unit of x_i as the inverse Hessian does. It is noisy, and a needless change of
metric slows CG, so a proposal is adopted only if it is drastic and the last window's agrees.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import flattening, vectors
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Largest, Product, Total, Vector
from scg_jax._solver.curvature import metric
from scg_jax._solver.curvature.metric import STORED
from scg_jax._solver.iterate import LearningSchedule, PackedIterate, Scalars, Window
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
    most, over_least = vectors.together(dtype, *_extremes(sizes))
    return most * over_least > START_SPREAD * len(sizes)


def from_start(x: Vector, gradient: Vector, precision: Precision) -> tuple[list[Array], Array]:
    """D = x^2, and whether the gradient bears that out, by being more even in those units."""
    dtype = precision.dtype
    sizes, slopes = (jnp.abs(flattening.flatten(vector, dtype)) for vector in (x, gradient))
    known = (sizes > 0) & (slopes > 0)
    logs = [jnp.where(known, jnp.log(values), 0) for values in (slopes, slopes * sizes)]
    sums = [Total([terms]) for terms in (known, *logs, logs[0] ** 2 - logs[1] ** 2)]
    most, over_least, count, before, after, fall = vectors.together(dtype, *_extremes(sizes), *sums)
    # A zero counts as 1.
    shares = jnp.where(sizes > 0, sizes, jnp.clip(1, 1 / over_least, most)) / most
    is_more_even = count * fall > before**2 - after**2  # by the variance of the logarithms
    return metric.stored(flattening.unflatten_sizes(shares**2, x), precision), is_more_even


def _extremes(sizes: Array) -> tuple[Largest, Largest]:
    """The greatest, and 1 over the least that is not 0."""
    return Largest([sizes]), Largest([jnp.where(sizes > 0, 1 / sizes, 0)])


def blank_window(x: Vector) -> Window:
    return Window(*(vectors.full_like(x, 0, dtype) for dtype in (STORED, STORED, STORED, None)))


def cleared(window: Window) -> Window:
    return blank_window(window.gradient)._replace(gradient=window.gradient)


def takes_next_step(scalars: Scalars) -> Array:
    left = scalars.learning.rescale_at - scalars.nit
    return (left > 0) & (left <= SAMPLES)


def takes_last_step(scalars: Scalars) -> Array:
    return scalars.learning.sampled == scalars.nit - 1


class _Sampling(NamedTuple):
    takes_last: Array
    takes_next: Array
    last_weight: Array
    next_weight: Array
    schedule: LearningSchedule


def sample(packed: PackedIterate, face: Face, wanted: Array) -> PackedIterate:
    """Add the y of the last step and the expected s of the next, if the window takes them."""
    point, taken = packed.open(), packed.scalars.derive(_sampling, wanted).open()
    learned, dtype = point.learned, point.scalars.precision.dtype
    assert learned is not None and learned.window is not None

    def add(sums: Vector, left: Vector, right: Vector, weight: Array, wanted: Array) -> Vector:
        terms = [(jnp.conj(a) * b).real.astype(dtype) for a, b in zip(left, right, strict=True)]
        terms = [jnp.where(wanted, weight * term, 0) for term in terms]
        return [(a.astype(dtype) + b).astype(STORED) for a, b in zip(sums, terms, strict=True)]

    window, metric = learned.window, point.metric
    d, y = point.direction, face.keep(optax.tree.sub(point.gradient, window.gradient))
    window = window._replace(
        steps=add(window.steps, d, metric.over_diagonal(d), taken.next_weight, taken.takes_next),
        changes=add(
            window.changes, y, metric.times_diagonal(y), taken.last_weight, taken.takes_last
        ),
        gradient=vectors.select(taken.takes_next, point.gradient, window.gradient),
    )
    point = point._replace(learned=learned._replace(window=window))
    return PackedIterate.of(
        point, packed.scalars.with_review(taken.schedule, point.scalars.examination)
    )


def _sampling(scalars: Scalars, wanted: Array) -> _Sampling:
    schedule, line, step = scalars.learning, scalars.line, scalars.step
    takes_last = wanted & takes_last_step(scalars) & (step.phase == Phase.ACCEPTED) & (step.sy > 0)
    takes_next = wanted & takes_next_step(scalars)
    # A typical step size keeps the sums in range.
    opens = wanted & (schedule.rescale_at - scalars.nit >= SAMPLES)
    typical = jnp.where(opens, line.guess, schedule.typical_step)
    sampled = jnp.where(takes_next, scalars.nit, schedule.sampled)
    return _Sampling(
        takes_last,
        takes_next,
        last_weight=schedule.typical_step / step.sy,
        next_weight=line.guess / typical / -line.slope,
        schedule=schedule._replace(sampled=sampled, typical_step=typical),
    )


def close(
    window: Window, diagonal: list[Array], scalars: Scalars
) -> tuple[Window, list[Array], LearningSchedule, Array]:
    """The next window, the diagonal, the next window's schedule, and whether D has changed."""
    steps, changes, old = (optax.tree.cast(part, jnp.float32) for part in window[:3])
    ratios = [jnp.log(s / y) / 2 for s, y in zip(steps, changes, strict=True)]
    known = [jnp.isfinite(leaf).astype(jnp.float32) for leaf in ratios]
    ratios = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in ratios]
    count, summed = vectors.together(jnp.float32, Total(known), Total(ratios))
    mean = summed / jnp.maximum(count, 1)
    new = [k * jnp.clip(r - mean, -FURTHEST, FURTHEST) for r, k in zip(ratios, known, strict=True)]

    sides = (Largest([jnp.maximum(sign * leaf, 0) for leaf in new]) for sign in (1, -1))
    products = (Product(*pair) for pair in ((new, old), (new, new), (old, old)))
    above, below, with_old, new_length, old_length = vectors.together(
        jnp.float32, *sides, *products
    )
    spread, agreed = above + below, with_old > AGREEMENT * jnp.sqrt(new_length * old_length)
    adopted = agreed & (spread > DRASTIC)
    moved = [
        entries.astype(jnp.float32) * jnp.exp(jnp.where(adopted, change, 0))
        for entries, change in zip(diagonal, new, strict=True)
    ]
    diagonal = metric.stored(
        vectors.scale(1 / vectors.max_abs(moved, jnp.float32), moved), scalars.precision
    )
    proposal = [jnp.where(adopted, 0, leaf).astype(STORED) for leaf in new]

    measure_at = jnp.minimum(scalars.learning.measure_at, 2 * scalars.examination.nit)
    # Windows are slow to settle a D that is far out, so products with the Hessian take over.
    learning = scalars.learning._replace(
        rescale_at=scalars.nit + jnp.where(adopted, SAMPLES, scalars.nit // 2),
        measure_at=jnp.where(spread > FAR_OUT, measure_at, scalars.learning.measure_at),
    )
    return cleared(window)._replace(proposal=proposal), diagonal, learning, adopted
