"""The method's own rule on the gradient. The other direction updates subclass it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method, Step, products_with_direction
from scg_jax._solver.iterate import Iterate, SecantPairs
from scg_jax._solver.region import Face


class NewPoint(NamedTuple):
    """Where a search ended. s and mu are functions, as only limited memory needs them."""

    origin: Iterate  # where it began
    gradient: Vector
    face: Face
    times_diagonal: Vector  # D g+ on the face
    gg: Array  # g+'D g+ there
    accepted: Array
    failed: Array
    displacement: Callable[[], Vector]
    mu: Callable[[], Array]


class PreconditionedGradient(NamedTuple):
    vector: Vector | None = None  # h; None where it is the gradient itself
    products: Any = None  # the scalars that `next_direction` will need
    pairs: SecantPairs | None = None


class NewDirection(NamedTuple):
    """d+ by its coefficients and inner products. One whose slope is not negative is not taken."""

    theta: Any
    beta: Any
    slope: Array  # g+'d+
    dd: Array
    carried: tuple[Array, ...] = ()  # what the update needs again in the next iteration


class DirectionUpdate:
    """d+ = -theta h + beta d, with h = g+, or D g+ once a diagonal D has been learned."""

    def prepare(self, point: Iterate) -> Iterate:
        """The iterate with blank room for what this update carries, and for nothing else."""
        return point.carrying((), None)

    def preconditioned_gradient(self, new_point: NewPoint) -> PreconditionedGradient:
        """h and its inner products: all the work on vectors."""
        return PreconditionedGradient(
            None if new_point.origin.learned is None else new_point.times_diagonal
        )

    def next_direction(
        self, method: Method, step: Step, carried: tuple[Array, ...], products: Any
    ) -> NewDirection:
        theta, beta = method.coefficients(step)
        theta = jnp.asarray(theta, beta.dtype)
        return NewDirection(theta, beta, *products_with_direction(step, theta, beta))

    def restart(self, step: Step, products: Any) -> NewDirection:
        """The direction -h, which is always downhill."""
        return NewDirection(1, 0, -step.new_gg, step.new_gg)

    def guess(self, extrapolated: Array, products: Any) -> Array:
        """The step size to expect, given that which the last one suggests."""
        return extrapolated

    def wants_probe(self, carried: tuple[Array, ...]) -> Array | bool:
        return True
