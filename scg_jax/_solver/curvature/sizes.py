"""The lengths of x and of a model's step, from which the test of a minimum works."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.vectors import Largest, Product, Total, Vector
from scg_jax._solver.curvature.model import QuadraticModel
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.region import Face

POLISHED = 32  # roundings of x: a Newton step this short is not worth taking
NOISY_STEP = 1e-3  # relative: how near a minimum a noisy objective must have come


class Sizes(NamedTuple):
    """The first five are squared lengths in the model's metric."""

    x: Array
    step: Array
    step_beyond_polish: Array  # of the variables that it moves by more than POLISHED roundings
    step_beyond_noise: Array  # and by more than NOISY_STEP
    open_step: Array  # the firm step, in the variables whose first half of digits it changes
    open_slope: Array  # along that
    largest_x: Array
    sensitivity: Array  # the sum of |g x|
    terms: Array  # how many of H_ii x_i^2 are not 0
    logarithms: Array  # the sum over those

    @property
    def typical_xhx(self) -> Array:
        """xhx, were each term their geometric mean, which one stiff variable cannot swamp."""
        return jnp.where(self.terms > 0, self.terms * jnp.exp(self.logarithms / self.terms), 0)


def sizes_at(point: Iterate, model: QuadraticModel, face: Face) -> Sizes:
    precision, free = point.scalars.precision, face.keep(point.x)
    open_step = beyond(precision.eps**0.5, model.firm_step, point.x)
    shares = (precision.roundings(POLISHED), NOISY_STEP)
    steps = (model.direction, *(beyond(s, model.direction, point.x) for s in shares), open_step)
    pairs = zip(model.stiffnesses, free, strict=True)
    terms = [stiffness * jnp.abs(x).astype(precision.dtype) ** 2 for stiffness, x in pairs]
    found = vectors.together(
        precision.dtype,
        *(Product(step, model.metric.over_diagonal(step)) for step in (free, *steps)),
        Product(face.keep(point.gradient), open_step),
        Largest(point.x),
        Total([jnp.abs(g * x) for g, x in zip(point.gradient, point.x, strict=True)]),
        Total([term > 0 for term in terms]),
        Total([jnp.log(jnp.where(term > 0, term, 1)) for term in terms]),
    )
    return Sizes(*found)


def beyond(share: float | Array, step: Vector, x: Vector) -> Vector:
    """The step in the variables that it moves by more than this share of themselves."""
    pairs = zip(step, x, strict=True)
    return [jnp.where(jnp.abs(s) <= share * jnp.abs(leaf), 0, s) for s, leaf in pairs]
