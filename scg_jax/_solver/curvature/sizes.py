"""The lengths of x and of a model's step, from which the test of a minimum works."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.reduce import any_of
from scg_jax._core.vectors import Largest, Operator, Product, Total, Vector
from scg_jax._solver.curvature.model import QuadraticModel
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.region import Face

POLISHED = 32  # roundings of x: a Newton step this short is not worth taking
NEAR_ZERO = 256  # roundings, of its start or of what it feels: the noise in a variable near 0
NOISY_STEP = 1e-3  # relative: how near a minimum a noisy objective must have come


class Shares(NamedTuple):
    """What the variables have to do with xhx, which is the sum of H_ii x_i^2."""

    open_step: Array  # the firm step, in the variables whose first half of digits it changes
    open_slope: Array  # along that
    felt_xhx: Array  # the part whose rounding reaches the variables that are still moving
    terms: Array  # how many are not 0
    logarithms: Array  # the sum over those
    has_shrunk: Array

    @property
    def typical_xhx(self) -> Array:
        """xhx, were each term their geometric mean, which one stiff variable cannot swamp.

        Variables near 0 pull that far down, but they feel the others.
        """
        mean = jnp.where(self.terms > 0, jnp.exp(self.logarithms / self.terms), 0)
        return jnp.maximum(self.terms * mean, self.felt_xhx)


class Sizes(NamedTuple):
    """The first four, like the open step, are sums of H_ii s_i^2."""

    x: Array
    step: Array
    step_beyond_polish: Array  # of the variables that it moves by more than POLISHED roundings
    step_beyond_noise: Array  # and by more than NOISY_STEP
    largest_x: Array
    sensitivity: Array  # the sum of |g x|
    shares: Shares | None  # only where a success rests on them


def sizes_at(point: Iterate, model: QuadraticModel, face: Face, is_test: bool) -> Sizes:
    precision, x, step = point.scalars.precision, point.x, model.direction
    kept = _without_vanished(point, step) if is_test else list
    noisy_step = kept(beyond(NOISY_STEP, step, x))
    steps = (face.keep(x), step, beyond(precision.roundings(POLISHED), step, x), noisy_step)
    found = vectors.together(
        precision.dtype,
        *(Total(_terms(vector, model)) for vector in steps),
        Largest(x),
        Total([jnp.abs(g * leaf) for g, leaf in zip(point.gradient, x, strict=True)]),
    )
    if not is_test:
        return Sizes._make((*found, None))
    # These seem to need the others, or XLA would hold the terms of all the sums at once.
    x = [jnp.where(sum(found) < 0, 0, leaf) for leaf in x]
    open_step = kept(beyond(precision.eps**0.5, model.firm_step, x))
    terms = _terms(kept(face.keep(x)), model)
    shares = vectors.together(
        precision.dtype,
        Total(_terms(open_step, model)),
        Product(face.keep(point.gradient), open_step),
        Total(list(map(_felt, model.couplings, model.stiffnesses, open_step, noisy_step))),
        Total([term > 0 for term in terms]),
        Total([jnp.log(jnp.where(term > 0, term, 1)) for term in terms]),
    )
    return Sizes._make((*found, Shares._make((*shares, has_shrunk(face.keep(x), point)))))


def has_shrunk(x: Vector, point: Iterate) -> Array:
    """Whether each variable is all but 0, beside its own start, or if that was 0, the largest."""
    precision, largest = point.scalars.precision, point.scalars.monitor.start_size
    share = precision.eps ** (1 / 3)

    def is_large(leaf: Array, start: Array | float) -> Array:
        # XLA would lift any work on the start alone out of the loop, and keep it in memory.
        own, size = jnp.abs(leaf / start), jnp.abs(leaf).astype(largest.dtype)
        return any_of(jnp.where(own < jnp.inf, own > share, size > share * largest))

    starts: Sequence[Array | float] = point.origin if point.origin else [0.0] * len(x)
    return ~reduce(jnp.logical_or, map(is_large, x, starts))


def beyond(share: float | Array, step: Vector, x: Vector) -> Vector:
    """The step in the variables that it moves by more than this share of themselves."""
    pairs = zip(step, x, strict=True)
    return [jnp.where(jnp.abs(s) <= share * jnp.abs(leaf), 0, s) for s, leaf in pairs]


def _terms(vector: Vector, model: QuadraticModel) -> list[Array]:
    """Each H_ii s_i^2. The model's metric will not do for H_ii, as its range is cut short."""
    sizes = (jnp.abs(leaf).astype(model.scalars.dtype) for leaf in vector)
    return [size * (own * size) for size, own in zip(sizes, model.stiffnesses, strict=True)]


def _without_vanished(point: Iterate, step: Vector) -> Operator:
    """A variable that is heading for 0 on its own has no size but that of its start.

    Its effect on f must have vanished with it, as it does not on the way to a pole.
    """
    scalars = point.scalars
    share = scalars.precision.roundings(NEAR_ZERO)
    fallen = scalars.monitor.start_fun - scalars.fun.astype(scalars.precision.dtype)

    def has_vanished(x: Array, step: Array, origin: Array, gradient: Array) -> Array:
        size = jnp.abs(x) + jnp.abs(step)
        effect = (size * jnp.abs(gradient)).astype(fallen.dtype) * scalars.line.unit
        return (size < share * jnp.abs(origin)) & (effect <= share * fallen)

    gone = list(map(has_vanished, point.x, step, point.origin or point.x, point.gradient))
    return partial(jax.tree.map, lambda gone, leaf: jnp.where(gone, 0, leaf), gone)


def _felt(coupling: Array, stiffness: Array, open_step: Array, noisy_step: Array) -> Array:
    """H_ii c_i^2, where rounding x shifts the best x_i by eps c_i."""
    felt = coupling * (coupling / stiffness)
    return jnp.where(((open_step != 0) | (noisy_step != 0)) & (felt < jnp.inf), felt, 0)
