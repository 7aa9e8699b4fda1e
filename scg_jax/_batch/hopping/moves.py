"""Where the next hop starts, and how the size of each variable's move is tuned.

All works on x as one flat real array.
"""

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
from scg_jax._solver.curvature.plan import FEW
from scg_jax._solver.region import Box, Region
from scg_jax._batch.hopping.descent import E

FALLING_BACK = E("FB", 0.3)  # the share of wide moves that should end where they began
FIRST_STEP = math.log(1 / 4)  # of the units
SWEEP = math.log(1e3)  # how far beyond the size of x the step grows, before it tries short ones
FIRST_RATE, LEAST_RATE = 2.0, 0.04  # at which the step's logarithm changes
LEAST_UNIT_RATE, FURTHEST_UNIT = E("UR", 0.01), E("FU", 4.0)
SINGLE_REACH = 32.0  # steps, for a variable without bounds


class Kind(enum.IntEnum):
    """Of a hop. All before WIDE begin a walk."""

    FROM_X0 = 0
    RETURN = 1  # to the lowest minimum
    FRESH = 2
    WIDE = 3  # every variable moves by about its step
    SINGLE = 4  # one moves, by any distance


class Space(NamedTuple):
    x0: Array
    lower: Array
    upper: Array  # equal to `lower` for a variable that is fixed
    sizes: Array  # the first guess at each variable's unit

    @property
    def is_free(self) -> Array:
        return self.lower < self.upper

    @property
    def widths(self) -> Array:
        return self.upper - self.lower


def space_of(x0: Vector, region: Region, shapes: tuple[Any, ...], dtype: Any) -> Space:
    """`shapes` are those of the arrays in each of the variables, if there are several."""
    lower, upper = (
        flattening.flatten_sizes(_limit(region, x0, side), x0, dtype) for side in (-1, 1)
    )
    sizes = flattening.flatten_sizes(list(map(_sizes, x0, shapes)), x0, dtype)
    widths = upper - lower
    sizes = jnp.where((widths > 0) & (widths < jnp.inf), widths, sizes)
    return Space(flattening.flatten(region.project(x0), dtype), lower, upper, sizes)


def _limit(region: Region, x0: Vector, side: int) -> Vector:
    limit = region.project([jnp.full_like(leaf.real, side * jnp.inf) for leaf in x0])
    return limit


def _sizes(variable: Array, shapes: tuple[Shape, ...] | None) -> Array:
    """The entries of a long array are taken to be of one kind, and a 0 to be like the rest."""
    ends = np.cumsum([math.prod(shape) for shape in shapes or [variable.shape]])
    entries, parts = jnp.nan_to_num(jnp.abs(variable), posinf=0).ravel(), []
    for own in jnp.split(entries, ends[:-1]):
        mean = total(own) / jnp.maximum(total(jnp.sign(own)), 1)
        is_own = (own > 0) & (own.size <= FEW)
        parts.append(jnp.where(is_own, own, jnp.where(mean > 0, mean, 1)))
    return jnp.concatenate(parts)


class Step(NamedTuple):
    """The factor that all variables share."""

    log: Array
    reversals: Array  # of its direction of change. As Kesten proposed, each slows the tuning.
    fell_back: Array


def first_step(dtype: Any) -> Step:
    return Step(jnp.asarray(FIRST_STEP, dtype), jnp.zeros((), dtype), jnp.asarray(False))


def longest_step(space: Space, units: Array, x: Array) -> tuple[Array, Array]:
    """Its logarithm, and whether that is where a move covers the whole box."""
    widths = greatest(space.widths / units)
    beyond = SWEEP + jnp.log(jnp.maximum(greatest(jnp.abs(x) / units), 1))
    return jnp.where(widths < jnp.inf, jnp.log(widths), beyond), widths < jnp.inf


def tuned_step(step: Step, fell_back: Array, longest: Array, is_boxed: Array) -> Step:
    dtype = step.log.dtype
    rate = jnp.maximum(FIRST_RATE / (1 + step.reversals), LEAST_RATE)
    log = step.log + rate * (fell_back.astype(dtype) - FALLING_BACK)
    reversals = step.reversals + (fell_back != step.fell_back).astype(dtype)
    # No step may be enough to leave, as where there is one minimum. Then all sizes get their turn.
    shortest = FIRST_STEP - 3 * SWEEP
    is_swept = (log > longest) & ~is_boxed
    log = jnp.where(is_swept, FIRST_STEP - SWEEP, jnp.clip(log, shortest, longest))
    return Step(log, jnp.where(is_swept, 0, reversals), fell_back)


def tuned_units(units: Array, move: Array, change: Array, samples: Array) -> Array:
    """Towards those in which a move raises f as much through one variable as through another.

    `change` is that of the gradient over the move. The units' geometric mean stays as it is.
    """
    logs = (jnp.log(jnp.abs(move / units)) - jnp.log(jnp.abs(change)) - jnp.log(units)) / 2
    is_known = jnp.isfinite(logs)
    count = jnp.maximum(total(is_known.astype(units.dtype)), 1)
    excess = jnp.clip(logs - total(logs, where=is_known) / count, -FURTHEST_UNIT, FURTHEST_UNIT)
    rate = jnp.maximum(E("U0", 1.5) / (samples + 2), LEAST_UNIT_RATE)
    return units * jnp.exp(jnp.where(is_known, rate * excess, 0))


def random_move(space: Space, x: Array, steps: Array, is_single: Array, draw: Array) -> Array:
    """In many variables, moves of nearly equal length find lower minima than uniform ones do."""
    signs = random.uniform(random.mix(draw, 0), x) * 2 - 1
    free = jnp.maximum(total(space.is_free.astype(x.dtype)), 1)
    wide = steps * jnp.sign(signs) * jnp.abs(signs) ** (free**-0.5)
    lots = jnp.where(space.is_free, random.uniform(random.mix(draw, 1), x), -1)
    reach = jnp.where(space.widths < jnp.inf, space.widths, SINGLE_REACH * steps)
    length = steps * (reach / steps) ** random.uniform(random.mix(draw, 2), free)
    single = jnp.where(lots == greatest(lots), jnp.sign(signs) * length, 0)
    return x + jnp.where(is_single, single, wide)


def fresh_steps(space: Space, units: Array, steps: Array, draw: Array) -> Array:
    """Those of a long move from x0. Any distance may come up, but seldom in many variables."""
    free = jnp.maximum(total(space.is_free.astype(steps.dtype)), 1)
    share, tail = (random.uniform(random.mix(draw, at), free) for at in (3, 4))
    return 2 * steps * (units / (2 * steps)) ** share * tail ** -(free**-0.5)


def within_bounds(space: Space, origin: Array, x: Array, is_fresh: Array, draw: Array) -> Array:
    """A variable that has left is drawn from as near the origin, and a fresh one from all over."""
    reach = jnp.abs(x - origin)
    reach = jnp.where(is_fresh & (space.widths < jnp.inf), jnp.inf, reach)
    lower = jnp.maximum(space.lower, origin - reach)
    upper = jnp.minimum(space.upper, origin + reach)
    drawn = lower + (upper - lower) * random.uniform(random.mix(draw, 5), x)
    return jnp.where((x < space.lower) | (x > space.upper) | (reach == jnp.inf), drawn, x)
