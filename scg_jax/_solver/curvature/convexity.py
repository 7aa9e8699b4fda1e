"""Shows that a large Hessian has no negative curvature, by linear CG on a random right-hand side.

While every p'Hp is positive, no residual's part along a negative eigenvector is smaller than that
of the right-hand side. So CG must meet negative curvature before its residual gets small. H is
shifted by the curvature that counts as noise, or CG would never finish on a singular one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.vectors import select
from scg_jax._solver.curvature.linear_cg import CGScalars
from scg_jax._solver.curvature.model import CLEAR
from scg_jax._solver.iterate import Scalars

# The part of a `random_like` vector along any unit vector has a density of at most 1 / sqrt(2),
# so it is smaller than this with a probability of under 1%.
RESIDUAL = 0.007
FLAT = 1  # roundings of the largest row, below which a curvature may be none at all
MOST_STEPS = 20_000  # or 4 n, beyond twice the iterations of the solve
STEPS_IF_FLAT = 1000  # the same, once it is known that x is undetermined


def most_steps(scalars: Scalars, cap: int = MOST_STEPS) -> Array:
    """For a run on which a success depends."""
    return min(4 * scalars.precision.size, cap) + 2 * scalars.nit


class RandomRun(NamedTuple):
    """Curvatures are over the largest row."""

    has_begun: Array
    inverse_sum: Array  # of the residuals' squares; the best mix of them has 1 over this
    lag: Array  # how much smaller the next pivot of Lanczos's matrix is, less the flat curvature
    is_flat: Array  # whether that matrix has an eigenvalue below it, as H then has

    @classmethod
    def before(cls, zero: Array) -> "RandomRun":
        return cls(zero > 0, zero, zero, zero > 0)

    def shift(self, scalars: Scalars) -> Array:
        return jnp.where(self.has_begun, CLEAR * scalars.precision.eps, 0 * self.lag)

    def after_step(self, scalars: Scalars, cg: CGScalars) -> "RandomRun":
        """The pivots are 1 / alpha, and follow a shift by the stationary qd transform."""
        lag = self.lag + (CLEAR + FLAT) * scalars.precision.eps
        left = 1 - lag * cg.alpha  # of the pivot
        new = RandomRun(
            self.has_begun,
            self.inverse_sum + 1 / cg.rz,
            cg.beta * lag / left,
            self.is_flat | (left <= 0),
        )
        return select(self.has_begun, new, self)

    @property
    def is_finished(self) -> Array:
        return self.inverse_sum >= RESIDUAL**-2

    def goes_on(self, scalars: Scalars, cg: CGScalars) -> Array:
        limit = jnp.where(self.is_flat, most_steps(scalars, STEPS_IF_FLAT), most_steps(scalars))
        return ~self.is_finished & (cg.alpha > 0) & (cg.steps < limit)
