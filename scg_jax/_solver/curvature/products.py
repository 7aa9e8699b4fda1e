"""Products of the Hessian with vectors: by autodiff, or else by differences of gradients."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluator
from scg_jax._solver import stopping
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.settings import Settings
from scg_jax._vector import Vector

FIRST_STEP = 4  # times the square root of eps, relative to x
GROWTH = 16
CLEARANCE = 64  # times the slope, which at a stall is as large as its own noise


class Tally(NamedTuple):
    products: Array
    gradients: Array


@dataclasses.dataclass(frozen=True)
class Hessian:
    """The Hessian at a point, in the unit of its gradient."""

    point: Iterate
    objective: Evaluator
    settings: Settings
    exact: Callable[[Vector], Vector] | None
    stalled: Array
    distrusted: Array  # autodiff may give a Hessian that is wrong, as through a stop_gradient

    def first_tally(self) -> Tally:
        zero = 0 * self.point.scalars.nit  # on an Explicit mesh, vmap cannot carry a bare constant
        return Tally(zero, zero + (self.exact is not None))

    def can_afford(self, tally: Tally) -> Array | bool:
        used = self.point.scalars.nfev + tally.gradients
        return jnp.logical_not(stopping.is_spent(self.settings, used, reserve=1))

    def times(self, vector: Vector, tally: Tally, wanted: Array) -> tuple[Vector, Tally]:
        if self.exact is None:
            return self._by_differences(vector, optax.tree.zeros_like(vector), tally, wanted)
        product = self.exact(vector)
        tally = tally._replace(products=tally.products + wanted.astype(jnp.int32))
        if stopping.has_gtol(self.settings):  # then no success depends on it
            return product, tally
        # A second derivative can be 0 times infinity where the first is fine.
        broken = ~jnp.isfinite(self._along(vector, product))
        return self._by_differences(vector, product, tally, wanted & (broken | self.distrusted))

    def _along(self, direction: Vector, gradient: Vector) -> Array:
        moving = [jnp.where(d == 0, 0, g) for d, g in zip(direction, gradient, strict=True)]
        return _vector.dot(direction, moving, self.point.scalars.precision.dtype)

    def _by_differences(
        self, vector: Vector, otherwise: Vector, tally: Tally, wanted: Array
    ) -> tuple[Vector, Tally]:
        """Central differences, over a step that grows until the change in the slope stands clear.

        A kink changes the slope by no more than its own size, so it cannot pass for curvature.
        """
        point, region, precision = self.point, self.settings.region, self.point.scalars.precision
        least = jnp.where(self.stalled, CLEARANCE, 0) * jnp.abs(self._along(vector, point.gradient))
        rooms = [region.room(point.x, _vector.scale(jnp.asarray(s), vector)) for s in (1.0, -1.0)]
        tries = round(-jnp.finfo(precision.dtype).machep / 8) + 1  # the last reaches about |x|

        def one_side(carry: Any) -> Any:
            """An even turn takes the gradient ahead of x, and an odd one that behind it."""
            turn, step, _, change, tally = carry
            behind = turn % 2 == 1
            ahead, back = (jnp.minimum(step, room).astype(step.dtype) for room in rooms)
            x = region.project(_vector.add_scaled(point.x, jnp.where(behind, -back, ahead), vector))
            gradient = self.objective.evaluate(x, point.scalars.course.unit).gradient
            rise = self._along(vector, change) - self._along(vector, gradient)
            # A step that has just grown may have met far steeper curvature than is here.
            excess = jnp.where((turn > 1) & (least > 0), jnp.abs(rise) / (4 * GROWTH * least), 1)
            weight = 1 / (jnp.maximum(excess, 1) * jnp.maximum(ahead + back, precision.tiny))
            quotient = _vector.scale(weight, optax.tree.sub(change, gradient))
            change = _vector.select(behind, quotient, gradient)
            done = behind & ~((jnp.abs(rise) <= least) & (turn < 2 * tries - 1))
            step = jnp.where(behind, GROWTH * step, step)
            return turn + 1, step, done, change, tally._replace(gradients=tally.gradients + 1)

        def keep_going(carry: Any) -> Array:
            return ~carry[2] & ((carry[0] % 2 == 1) | self.can_afford(carry[4]))

        first = (0 * tally.products, self._first_step(vector), ~wanted, otherwise, tally)
        *_, product, tally = jax.lax.while_loop(keep_going, one_side, first)
        return product, tally

    def _first_step(self, vector: Vector) -> Array:
        """Relative to the part of x that the vector moves, or to all of x if that is near 0."""
        point, precision = self.point, self.point.scalars.precision
        sizes = [[jnp.abs(leaf) for leaf in part] for part in (point.x, vector)]
        length = jnp.sqrt(point.metric.of_steps(vector, vector, precision.dtype))
        own = point.metric.of_steps(*sizes, precision.dtype) / length
        whole = point.metric.largest(point.x, precision.dtype)
        reach = jnp.where(own > 0, own, 0) + precision.eps**0.5 * whole
        return FIRST_STEP * precision.eps**0.5 * jnp.where(reach > 0, reach, 1) / length
