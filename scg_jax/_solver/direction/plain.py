"""The method's own rule on the gradient, and the interface that the other parts share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method, Step, products_with_direction
from scg_jax._solver.iterate import Iterate, Pairs
from scg_jax._solver.region import Face


class Arrival(NamedTuple):
    """Where a search ended. The functions are for the parts that need more."""

    point: Iterate  # where it began
    gradient: Vector
    face: Face
    raised: Vector  # D g+ on the face
    gg: Array  # g+'D g+ there
    accepted: Array
    failed: Array
    displacement: Callable[[], Vector]
    mu: Callable[[], Array]


class Heading(NamedTuple):
    vector: Vector | None = None  # h; None where it is the gradient itself
    products: Any = None  # the scalars that `turn` will need
    pairs: Pairs | None = None


class Turn(NamedTuple):
    """A direction. One whose slope is not negative is not taken."""

    theta: Any
    beta: Any
    slope: Array  # g+'d+
    dd: Array
    carried: tuple[Array, ...] = ()  # what the part needs again in the next iteration


class Steering:
    def prepare(self, point: Iterate) -> Iterate:
        """The iterate with blank room for what this part carries, and for nothing else."""
        return point.carrying((), None)

    def head(self, arrival: Arrival) -> Heading:
        """The work on vectors."""
        return Heading(None if arrival.point.learned is None else arrival.raised)

    def turn(self, method: Method, step: Step, carried: tuple[Array, ...], products: Any) -> Turn:
        theta, beta = method.coefficients(step)
        theta = jnp.asarray(theta, beta.dtype)
        return Turn(theta, beta, *products_with_direction(step, theta, beta))

    def restart(self, step: Step, products: Any) -> Turn:
        """The direction -h, which is always downhill."""
        return Turn(1, 0, -step.new_gg, step.new_gg)

    def guess(self, extrapolated: Array, products: Any) -> Array:
        """The step size to expect, given that which the last one suggests."""
        return extrapolated

    def wants_probe(self, carried: tuple[Array, ...]) -> Array | bool:
        return True
