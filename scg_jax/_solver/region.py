"""Where x may go. The solver's stages ask a region, and never test for bounds themselves.

In a box a search follows the projected path clip(x + alpha d), so any number of variables can
reach a bound in one step. The next direction is then made on the face that the step ended on.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.reduce import least
from scg_jax._core.vectors import Dot, Vector, zero_where
from scg_jax._solver.iterate import Iterate


class Slopes(NamedTuple):
    """The slopes of f over a step s, per unit of alpha."""

    end: Array  # along the path, where the step ends
    chord: tuple[Array, ...] = ()  # g's / alpha and g+'s / alpha, if the path can bend
    room: Array | None = None  # the step at which it first does, if steps may be modelled

    def is_straight(self, alpha: Array) -> Array | bool:
        return self.room is None or alpha < self.room

    def levelled(self) -> "Slopes":
        """Those of a straight step that ends at the minimum along it."""
        zero = 0 * self.end
        return Slopes(zero, self.chord and (self.chord[0], zero), self.room)

    def over_step(self, first: Array) -> tuple[Array, ...]:
        """Those at both ends of the straight line, given that of the path at its start."""
        return self.chord or (first, self.end)

    def promised(self, first: Array) -> Array:
        """The slope that the decrease in f is measured against. A bent step may promise none."""
        return jnp.where(self.chord[0] < 0, self.chord[0], first) if self.chord else first


def rests_on_bound(lower: Any, upper: Any, x: Any, g: Any, tolerance: Any) -> tuple[Any, Any]:
    """On the lower, and on the upper. The stopping test takes one this near to have reached it."""
    below, above = x - lower, upper - x
    return (below <= g) & (below <= tolerance), (above <= -g) & (above <= tolerance)


class Face:
    """The variables that are free to move from a point. Without bounds, all are."""

    is_whole: ClassVar[bool] = True

    def keep(self, vector: Vector) -> Vector:
        """The part in the free variables."""
        return vector

    def only(self, vector: Vector) -> Vector:
        """The same, even if the rest is not finite."""
        return vector

    def carry(self, direction: Vector) -> Vector:
        """The part of the last direction that has not run into a bound."""
        return direction

    def admit(self, h: Vector) -> Vector:
        """The part of `h` whose negative leads into the region."""
        return h

    def products(self, point: Iterate, gradient: Vector, dot: Dot) -> dict[str, Array]:
        """The entries of the last `Step` that have to be measured anew on this face."""
        return {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Region:
    """The whole space."""

    def project(self, x: Vector) -> Vector:
        return x

    def along(self, point: Iterate, alpha: Array) -> Vector:
        return self.project(vectors.add_scaled(point.x, alpha, point.direction))

    def displacement(self, point: Iterate, alpha: Array) -> Vector:
        return vectors.scale(alpha, point.direction)

    def slopes(self, point: Iterate, alpha: Array, gradient: Vector, dot: Dot) -> Slopes:
        return Slopes(dot(gradient, point.direction, point.scalars.precision.dtype))

    def no_slopes(self, zero: Array, models: bool) -> Slopes:
        return Slopes(zero)

    def face(self, x: Vector, gradient: Vector, strict: bool = False) -> Face:
        """If `strict`, it takes a gradient that is not 0 to hold a variable on one bound."""
        return Face()

    def room(self, x: Vector, direction: Vector) -> Array | float:
        """The longest step along the direction that stays inside."""
        return jnp.inf

    def projected_gradient(self, x: Vector, gradient: Vector, unit: Array) -> Vector | None:
        """x - project(x - g) in the gradient's unit, or None where that is always g."""
        return None

    def pinned(self, x: Vector, gradient: Vector, tolerance: Array) -> list[Array] | None:
        """At a solution, -1 where a variable rests on its lower bound and 1 on its upper."""
        return None

    def pin(self, x: Vector, pinned: list[Array] | None) -> Vector:
        """x, with the pinned variables taken from the bounds, whose derivatives they then have."""
        return x


@dataclasses.dataclass(frozen=True)
class SubspaceFace(Face):
    subspace: "Subspace"

    is_whole: ClassVar[bool] = False

    def keep(self, vector: Vector) -> Vector:
        return self.subspace.project(vector)

    only = keep

    def admit(self, h: Vector) -> Vector:
        return self.keep(h)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subspace(Region):
    """The variables that `fixed` masks are 0 here. The objective reads their values elsewhere."""

    masks: list[Any]  # for each leaf, True where it is fixed; or None

    def project(self, x: Vector) -> Vector:
        return zero_where(self.masks, x)

    def face(self, x: Vector, gradient: Vector, strict: bool = False) -> Face:
        return SubspaceFace(self)

    def pinned(self, x: Vector, gradient: Vector, tolerance: Array) -> list[Array]:
        ones = [jnp.ones_like(leaf, jnp.int8) for leaf in x]
        return [one - free for one, free in zip(ones, self.project(ones), strict=True)]

    def pin(self, x: Vector, pinned: list[Array] | None) -> Vector:
        return self.project(x)


@dataclasses.dataclass(frozen=True)
class BoxFace(Face):
    at_lower: list[Array]
    at_upper: list[Array]
    free: list[Array]

    is_whole: ClassVar[bool] = False

    def keep(self, vector: Vector) -> Vector:
        # Times 0, so that a gradient which is not finite shows even in a held variable.
        return [
            jnp.where(free, leaf, 0 * leaf) for leaf, free in zip(vector, self.free, strict=True)
        ]

    def only(self, vector: Vector) -> Vector:
        return [jnp.where(free, leaf, 0) for leaf, free in zip(vector, self.free, strict=True)]

    def carry(self, direction: Vector) -> Vector:
        def inside(leaf: Array, at_lower: Array, at_upper: Array) -> Array:
            return jnp.where(at_lower | at_upper, 0, leaf)

        return list(map(inside, direction, self.at_lower, self.at_upper))

    def admit(self, h: Vector) -> Vector:
        def inward(leaf: Array, at_lower: Array, at_upper: Array) -> Array:
            return jnp.where(jnp.where(leaf > 0, at_lower, at_upper), 0, leaf)

        return list(map(inward, self.keep(h), self.at_lower, self.at_upper))

    def products(self, point: Iterate, gradient: Vector, dot: Dot) -> dict[str, Array]:
        old, direction = self.keep(point.gradient), self.carry(point.direction)
        pairs = {
            "old_slope": (old, direction),
            "new_slope": (gradient, direction),
            "old_gg": (old, point.metric.times_diagonal(old)),
            "dd": (direction, point.metric.over_diagonal(direction)),
        }
        dtype = point.scalars.precision.dtype
        return {name: dot(*pair, dtype) for name, pair in pairs.items()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Region):
    """Each limit has a leaf for each of x, which broadcasts against it."""

    lower: list[Any]
    upper: list[Any]
    masks: list[Any] | None = None  # as for a `Subspace`: both limits are 0 there

    def project(self, x: Vector) -> Vector:
        # Traced limits cannot be checked, so if they cross, the solve ends as NONFINITE.
        return self._each(lambda low, up, x: jnp.clip(x, jnp.where(low <= up, low, jnp.nan), up), x)

    def displacement(self, point: Iterate, alpha: Array) -> Vector:
        whole = super().displacement(point, alpha)
        return self._each(lambda low, up, x, s: jnp.clip(s, low - x, up - x), point.x, whole)

    def slopes(self, point: Iterate, alpha: Array, gradient: Vector, dot: Dot) -> Slopes:
        dtype = point.scalars.precision.dtype
        moving = self.face(self.along(point, alpha), gradient).carry(point.direction)
        step = self.displacement(point, alpha)
        per_alpha = 1 / jnp.where(alpha > 0, alpha, 1)
        chord = tuple(dot(g, step, dtype) * per_alpha for g in (point.gradient, gradient))
        room = point.last_evaluated and self.room(point.x, point.direction).astype(dtype)
        return Slopes(dot(gradient, moving, dtype), chord, room)

    def no_slopes(self, zero: Array, models: bool) -> Slopes:
        return Slopes(zero, (zero, zero), zero if models else None)

    def face(self, x: Vector, gradient: Vector, strict: bool = False) -> BoxFace:
        at_lower = self._each(lambda low, _, x: x <= low, x)
        at_upper = self._each(lambda _, up, x: x >= up, x)

        def is_free(g: Array, low: Array, up: Array) -> Array:
            held = (low & (g >= 0)) | (up & (g <= 0))
            return ~held | ((g == 0) & (low != up)) if strict else ~held

        return BoxFace(at_lower, at_upper, list(map(is_free, gradient, at_lower, at_upper)))

    def room(self, x: Vector, direction: Vector) -> Array:
        def reach(low: Array, up: Array, x: Array, d: Array) -> Array:
            steps = jnp.where(d > 0, up - x, low - x) / d
            return least(steps, where=d != 0).astype(float)

        return functools.reduce(jnp.minimum, self._each(reach, x, direction))

    def projected_gradient(self, x: Vector, gradient: Vector, unit: Array) -> Vector:
        def clip(low: Array, up: Array, x: Array, g: Array) -> Array:
            return jnp.clip(g, (x - up) / vectors.like(unit, x), (x - low) / vectors.like(unit, x))

        return self._each(clip, x, gradient)

    def pinned(self, x: Vector, gradient: Vector, tolerance: Array) -> list[Array]:
        def side(low: Array, up: Array, x: Array, g: Array) -> Array:
            on_lower, on_upper = rests_on_bound(low, up, x, g, vectors.like(tolerance, x))
            return jnp.where(on_lower, -1, on_upper.astype(jnp.int8))

        return self._each(side, x, gradient)

    def pin(self, x: Vector, pinned: list[Array] | None) -> Vector:
        def choose(low: Array, up: Array, x: Array, side: Array) -> Array:
            return jnp.where(side < 0, low, jnp.where(side > 0, up, x))

        return self._each(choose, x, pinned)

    def _each(self, function: Any, *inputs: Any) -> Vector:
        limits = [self.lower, self.upper]
        if self.masks is not None:
            limits = [zero_where(self.masks, side) for side in limits]
        return jax.tree.map(function, *limits, *inputs)
