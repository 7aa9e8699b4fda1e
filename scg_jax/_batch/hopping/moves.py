"""Where a hop starts. All here works on x as one flat real array."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import flattening, random
from scg_jax._core.reduce import greatest, total
from scg_jax._core.vectors import Vector
from scg_jax._inputs.bundles import Shape
from scg_jax._solver.curvature.diagonal import is_uneven
from scg_jax._solver.curvature.plan import FEW
from scg_jax._solver.region import Region

HEADING = 0.25  # of a wide move: the part along the last hop, which has shown a soft direction
PROBE = 1 / 32  # of a step
SINGLE_REACH = 64.0  # steps, for a variable without bounds


class Kind(enum.IntEnum):
    """Of a hop. All before WIDE begin a walk."""

    FROM_X0 = 0
    RETURN = 1  # to the lowest minimum
    FRESH = 2
    WIDE = 3  # every variable moves by about its step
    SINGLE = 4  # one moves, by any distance


class _Use(enum.IntEnum):
    """Each has random numbers of its own."""

    KIND, WIDE, VARIABLE, SINGLE, SIGN, FRESH, TAIL, BOUNDS, PROBE = range(1, 10)


class Space(NamedTuple):
    x0: Array
    lower: Array
    upper: Array  # equal to `lower` for a variable that is fixed
    sizes: Array  # the first guess at each variable's unit
    free: Array  # how many are, or 1 if none is

    @property
    def is_free(self) -> Array:
        return self.lower < self.upper

    @property
    def widths(self) -> Array:
        return self.upper - self.lower


def space_of(x0: Vector, region: Region, shapes: tuple[Any, ...], dtype: Any) -> Space:
    """`shapes` are those of the arrays in each of the variables, if there are several."""
    corners = ([jnp.full_like(leaf.real, end) for leaf in x0] for end in (-jnp.inf, jnp.inf))
    lower, upper = (flattening.flatten_sizes(region.project(ends), x0, dtype) for ends in corners)
    x0, widths = region.project(x0), upper - lower
    sizes = flattening.flatten_sizes(list(map(_sizes, x0, shapes)), x0, dtype)
    sizes = jnp.where((widths > 0) & (widths < jnp.inf), widths, sizes)
    free = jnp.maximum(total((widths > 0).astype(dtype)), 1)
    return Space(flattening.flatten(x0, dtype), lower, upper, sizes, free)


def _sizes(variable: Array, shapes: tuple[Shape, ...] | None) -> Array:
    """The entries of an array count as alike, unless they are few and very uneven. So does a 0."""
    ends = np.cumsum([math.prod(shape) for shape in shapes or [variable.shape]])
    entries, parts = jnp.nan_to_num(jnp.abs(variable), posinf=0).ravel(), []
    for own in jnp.split(entries, ends[:-1]):
        mean = total(own) / jnp.maximum(total(jnp.sign(own)), 1)
        is_own = (own > 0) & (0 < own.size <= FEW and is_uneven([own], own.dtype))
        parts.append(jnp.where(is_own, own, jnp.where(mean > 0, mean, 1)))
    return jnp.concatenate(parts)


def _uniform(draw: Array, use: _Use, like: Array) -> Array:
    return random.uniform(random.mix(draw, int(use)), like)


def is_drawn(chance: Array, draw: Array) -> Array:
    return _uniform(draw, _Use.KIND, chance) < chance


def wide_move(space: Space, steps: Array, heading: Array, draw: Array) -> Array:
    """In many variables, entries of nearly equal size find lower minima than uniform ones do."""
    shares, along = _uniform(draw, _Use.WIDE, steps) * 2 - 1, heading / steps
    length = jnp.sqrt(total(along * along) / space.free)
    along = jnp.where((length > 0) & (length < jnp.inf), along / length, 0)
    return steps * (jnp.sign(shares) * jnp.abs(shares) ** space.free**-0.5 + HEADING * along)


def probe(space: Space, x: Array, steps: Array, draw: Array) -> Array:
    """A point near x, within the bounds."""
    sides = jnp.sign(_uniform(draw, _Use.PROBE, x) - 0.5)
    return jnp.clip(x + PROBE * sides * jnp.minimum(steps, space.widths), space.lower, space.upper)


def single_move(space: Space, steps: Array, draw: Array) -> Array:
    """Its length lies between the step and the box's width, and is more often long than short."""
    lots = jnp.where(space.is_free, _uniform(draw, _Use.VARIABLE, steps), -1)
    reach = jnp.where(space.widths < jnp.inf, space.widths, SINGLE_REACH * steps)
    length = steps * (reach / steps) ** jnp.sqrt(_uniform(draw, _Use.SINGLE, space.free))
    sign = jnp.sign(_uniform(draw, _Use.SIGN, space.free) - 0.5)
    return jnp.where(lots == greatest(lots), sign * length, 0)


def fresh_steps(space: Space, steps: Array, draw: Array) -> Array:
    """Those of a long move from x0. Any distance may come up, but seldom in many variables."""
    share, tail = (_uniform(draw, use, space.free) for use in (_Use.FRESH, _Use.TAIL))
    return 2 * steps * (space.sizes / (2 * steps)) ** share * tail ** -(space.free**-0.5)


def within_bounds(space: Space, origin: Array, x: Array, is_fresh: Array, draw: Array) -> Array:
    """A variable that has left is drawn from as near the origin, and a fresh one from all over."""
    is_anywhere = is_fresh & (space.widths < jnp.inf)
    reach = jnp.where(is_anywhere, jnp.inf, jnp.abs(x - origin))
    lower = jnp.maximum(space.lower, origin - reach)
    upper = jnp.minimum(space.upper, origin + reach)
    drawn = lower + (upper - lower) * _uniform(draw, _Use.BOUNDS, x)
    return jnp.where((x < space.lower) | (x > space.upper) | is_anywhere, drawn, x)
