"""Products of the Hessian with vectors: by autodiff, or else by differences of gradients."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver.iterate import Due, Iterate
from scg_jax._solver.region import Box
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

FIRST_STEP = 4  # times the square root of eps, relative to x
GROWTH = 16
CLEARANCE = 64  # times the slope, which at a stall is as large as its own noise


class WorkCounts(NamedTuple):
    products: Array
    gradients: Array


@dataclasses.dataclass(frozen=True)
class Hessian:
    """The Hessian at a point, in the unit of its gradient."""

    point: Iterate
    objective: Evaluator
    settings: Settings
    exact: Callable[[Vector], Vector] | None
    checked: bool  # whether differences stand by to take the place of autodiff

    def no_work(self) -> WorkCounts:
        zero = 0 * self.point.scalars.nit  # on an Explicit mesh, vmap cannot carry a bare constant
        return WorkCounts(zero, zero + int(self.exact is not None))

    def can_afford(self, work: WorkCounts) -> Array | bool:
        used = self.point.scalars.nfev + work.gradients
        return jnp.logical_not(criteria.is_out_of_evaluations(self.settings, used, reserve=1))

    def times(
        self, vector: Vector, reach: Array, work: WorkCounts, wanted: Array
    ) -> tuple[Vector, WorkCounts]:
        """`reach` times the vector is about as large as the part of x that it moves."""
        if self.exact is None:
            nothing = optax.tree.zeros_like(vector)
            return self._by_differences(vector, reach, nothing, work, wanted)
        product = self.exact(vector)
        work = work._replace(products=work.products + wanted.astype(jnp.int32))
        if not self.checked:
            return product, work
        # Where the gradient is right, its derivative can still be 0 times infinity, or be cut off
        # by a stop_gradient. So differences get one try before the solve gives up.
        examination = self.point.scalars.examination
        doubted = (examination.stalls == 1) & ~examination.passed
        doubted |= ~jnp.isfinite(self._along(vector, product))
        return self._by_differences(vector, reach, product, work, wanted & doubted)

    def _along(self, direction: Vector, gradient: Vector) -> Array:
        if isinstance(self.settings.region, Box):  # a held variable may have no second derivative
            gradient = [jnp.where(d == 0, 0, g) for d, g in zip(direction, gradient, strict=True)]
        return vectors.dot(direction, gradient, self.point.scalars.precision.dtype)

    def _by_differences(
        self, vector: Vector, reach: Array, otherwise: Vector, work: WorkCounts, wanted: Array
    ) -> tuple[Vector, WorkCounts]:
        """Over a step that grows until the change in the slope stands clear.

        A kink changes the slope by no more than its own size, so it cannot pass for curvature.
        The differences are central, unless the problem is too large to spare a vector for that.
        """
        point, region, precision = self.point, self.settings.region, self.point.scalars.precision
        sides, slope_here = 1 + self.settings.plan.dense, self._along(vector, point.gradient)
        least = jnp.where(point.scalars.due == Due.STALLED, CLEARANCE * jnp.abs(slope_here), 0)
        rooms = [region.room(point.x, optax.tree.scale(sign, vector)) for sign in (1, -1)]
        tries = round(-jnp.finfo(precision.dtype).machep / 8) + 1  # the last reaches about |x|

        def one_side(carry: Any) -> Any:
            turn, step, _, change, last_slope, work = carry
            closing = sides == 1 or turn % 2 == 1
            ahead, back = (jnp.minimum(step, room).astype(step.dtype) for room in rooms)
            if sides == 1:
                at = width = jnp.where(ahead >= back, ahead, -back)
                change, last_slope = point.gradient, slope_here
            else:
                at, width = jnp.where(closing, ahead, -back), ahead + back
            x = region.project(vectors.add_scaled(point.x, at, vector))
            gradient = self.objective.evaluate(x, point.scalars.line.unit).gradient
            slope = self._along(vector, gradient)
            rise = jnp.abs(slope - last_slope)
            # A step that has just grown may have met far steeper curvature than is here.
            excess = jnp.where((turn >= sides) & (least > 0), rise / (4 * GROWTH * least), 1)
            weight = jnp.where(width == 0, 0, 1 / (jnp.maximum(excess, 1) * width))
            quotient = vectors.scale(weight, optax.tree.sub(gradient, change))
            change = quotient if sides == 1 else vectors.select(closing, quotient, gradient)
            done = closing & ~((rise <= least) & (turn < sides * tries - 1))
            step = jnp.where(closing, GROWTH * step, step)
            work = work._replace(gradients=work.gradients + 1)
            return turn + 1, step, done, change, slope, work

        def keep_going(carry: Any) -> Array:
            return ~carry[2] & ((carry[0] % sides > 0) | self.can_afford(carry[5]))

        step = FIRST_STEP * precision.eps**0.5 * reach
        first = (0 * work.products, step, ~wanted, otherwise, least, work)
        *_, product, _, work = shards.while_loop(keep_going, one_side, first)
        return product, work
