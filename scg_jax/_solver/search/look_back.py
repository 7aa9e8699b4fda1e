"""Looks back from what may be a plateau, by values of f alone.

A plateau and a minimum look the same to the Hessian. The direction leads, at alpha = 1, back to the
start in the variables that f seems not to notice. If f is far higher there, but has not changed a
quarter of the way back, x is on a plateau. Bisection then seeks its edge, where f may first dip.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.status import Status
from scg_jax._solver.iterate import Due, Scalars, first_true
from scg_jax._solver.stopping import noise

QUARTER = math.log2(4 / 3)  # halvings of the distance to the start
APPROACHES = 3  # in one solve: moves back to where the dtype lets the next look reach further
BISECTIONS = 8
CLIFF = 64  # the rise at the start over that at the quarter, which for a parabola is 16


class LookBack(NamedTuple):
    """Places are given as halvings of the distance to the start."""

    flat: Array  # the furthest back at which f is known to be as it is here
    high: Array  # the nearest at which it is known to be higher
    at_start: Array  # the rise in f
    is_plateau: Array
    moves: Array  # to the last place tried

    @classmethod
    def before(cls, scalars: Scalars) -> "LookBack":
        zero = 0 * scalars.line.unit
        return cls(zero + QUARTER, zero + _furthest(scalars), zero, zero > 0, zero > 0)


def judge(
    now: LookBack, made: Array, alpha: Array, scalars: Scalars, value: Array
) -> tuple[LookBack, Array, Array]:
    """Take in f at `alpha`, after `made` other values. Also: the next alpha, and if it is due."""
    precision = scalars.precision
    rise = noise.change_to(value, scalars) * scalars.line.unit
    rise = jnp.where(jnp.isfinite(rise), rise, jnp.inf)
    level = noise.level(scalars) + precision.tiny / precision.eps
    at_start, is_lower = jnp.where(made == 0, rise, now.at_start), rise < -level
    may_be_plateau = jnp.where(made == 0, 0, rise) + level / 16 < at_start / CLIFF
    is_level = rise <= level + jnp.where(at_start < jnp.inf, precision.eps * at_start, 0)
    is_plateau = jnp.where(made == 1, may_be_plateau & is_level, now.is_plateau)

    tried = (now.flat + now.high) / 2
    flat = jnp.where((made > 1) & (rise <= level), tried, now.flat)
    high = jnp.where((made > 1) & (rise > level), tried, now.high)
    following = 1 - jnp.exp2(-jnp.where(made == 0, QUARTER, (flat + high) / 2))
    goes_on = ~is_lower & jnp.where(made == 0, may_be_plateau, is_plateau) & (made <= BISECTIONS)
    is_beyond = (made > BISECTIONS) & (high == _furthest(scalars))
    moves = is_lower | (is_beyond & (scalars.monitor.approaches < APPROACHES))
    found = LookBack(flat, high, at_start, is_plateau, moves)
    return found, jnp.where(moves, alpha, following), goes_on


def conclude(seen: LookBack, scalars: Scalars) -> Scalars:
    """The solve succeeds, or goes on from the new point with a new measurement."""
    running = scalars.status == Status.RUNNING
    approaches = scalars.monitor.approaches + seen.moves.astype(jnp.int32)
    return dataclasses.replace(
        scalars,
        monitor=scalars.monitor._replace(approaches=approaches),
        status=first_true([(running & ~seen.moves, Status.CONVERGED)], scalars.status),
        due=first_true([(running & seen.moves, Due.MEASURE)], Due.NOTHING),
        looks_back=running & False,
        undetermined=scalars.undetermined | seen.is_plateau,
    )


def _furthest(scalars: Scalars) -> float:
    """Any nearer to the start would be lost in the rounding of x."""
    return -math.log2(4 * scalars.precision.eps)
