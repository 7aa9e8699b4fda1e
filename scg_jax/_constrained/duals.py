"""What the method of multipliers carries in an iterate. A round is one inner solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._constrained import survey
from scg_jax._constrained.lagrangian import Real
from scg_jax._constrained.penalty import Rows, Standing
from scg_jax._constrained.survey import Scales
from scg_jax._core.packing import Packed, pack
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._solver.iterate import as_int32

FIRST_STIFFNESS = 10.0  # of the penalty, over that of f


class Progress(NamedTuple):
    rounds: Array  # that have ended
    began_at: Array  # the iteration
    ending: Array  # the status that the inner solve gave, if it has
    is_solved: Array  # whether it has little left to gain beside an update of the multipliers
    is_closed: Array  # whether every gap is within the tolerance
    is_stuck: Array  # whether the last round left them as wide
    is_excused: Array  # or did so, but with the other sign
    is_strict: Array  # whether this round must go on to the inner solve's own end
    is_restoring: Array  # whether it seeks the least violation, as none is to be had
    gain: Array  # in this round
    recent_gain: Array
    gg: Array  # before the last step
    step: Array  # its size
    tolerance: Array  # of a gap, over the size of its row
    stiffness: Array  # the least
    offset: Array
    endings: Array  # these three count the rounds that the inner solve ended,
    retreats: Array  # that were undone,
    relaxations: Array  # and after which the weights were lowered


class Visit(NamedTuple):
    x: Vector
    aux: list[Any]

    @property
    def real(self) -> Real:
        return self.aux[-1]


class Duals(NamedTuple):
    multipliers: Array
    weights: Array  # 0 until the first survey
    shifts: Array  # their ratio, which every evaluation reads
    last_gap: Array
    scales: Scales
    refuge: Visit  # the least violation at the end of a round
    progress: Packed[Progress]

    def with_weights(self, weights: Array) -> "Duals":
        shifts = jnp.where(weights > 0, self.multipliers / weights, 0)
        return self._replace(weights=weights, shifts=shifts)

    def standing(self, rows: Rows, eps: float) -> Standing:
        is_feasible = jnp.all(rows.excess <= eps**0.5 * self.scales.sizes)
        return Standing(0 - rows.multipliers, jnp.maximum(rows.excess, 0), is_feasible)


def closed(eps: float) -> float:
    """The gap that counts as 0, over its row's size. float32 has no digits to spare."""
    return 2 * eps if eps > 1e-10 else 1024 * eps


def first_duals(start: Visit, multipliers: Array, eps: float) -> Duals:
    zero, count = jnp.zeros((), multipliers.dtype), jnp.zeros((), jnp.int32)
    blanks = dict.fromkeys(Progress._fields, zero)
    blanks |= dict.fromkeys(("rounds", "began_at", "endings", "retreats", "relaxations"), count)
    blanks |= {name: zero > 0 for name in Progress._fields if name.startswith("is_")}
    progress = Progress(**blanks)._replace(
        ending=as_int32(Status.RUNNING),
        tolerance=zero + closed(eps),
        stiffness=zero + FIRST_STIFFNESS,
    )
    zeros, scales = jnp.zeros_like(multipliers), survey.unknown(start.x, multipliers)
    packed = pack(progress, zero.dtype)
    return Duals(multipliers, zeros, zeros, zeros + jnp.inf, scales, start, packed)
