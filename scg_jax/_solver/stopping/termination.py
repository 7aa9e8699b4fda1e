"""What counts as success: a tolerance for the gradient, or a minimum as near as rounding allows."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method
from scg_jax._solver.iterate import Due, Scalars
from scg_jax._solver.region import Region
from scg_jax._solver.stopping import noise

PAPER_GTOL = 1e-8
MAX_STALLS = 3  # in a row without progress
FIRST_EXAMINATION = 1000  # iterations, after which a solve has one even if it has not stalled
LAST_STEP = 4  # roundings of x; if the next step should be shorter still, the solve has stalled


class Resolution(NamedTuple):
    """How far the point has settled, which only the test of a minimum asks."""

    is_resolved: Array  # the Newton step leaves half of the digits of each variable alone
    gradient_is_noise: Array
    f_has_fallen: Array  # since the last examination, by more than its likely noise
    has_vanished: Array  # x and f have both all but reached 0
    is_polished: Array  # the Newton step is within a few roundings of x
    open_gain_is_noise: Array  # in the variables that are not resolved, by what reaches them


class Findings(NamedTuple):
    """What an examination has found at a point."""

    is_convex: Array  # no direction has negative curvature
    gain_below_noise: Array  # a Newton step would lower f by less than its noise
    is_near: Array  # to a minimum, as near as searches get on a noisy objective
    stalled_too_often: Array
    resolution: Resolution | None


class Termination(abc.ABC):
    # Whether success rests on the Hessian. If not, a saddle is an answer like any other.
    tests_curvature: ClassVar[bool]
    patience: ClassVar[int]  # how many times as long as usual a solve may go without progress
    max_stalls: ClassVar[int]
    at_precision_limit: ClassVar[Status]  # the status where rounding allows no more progress

    def projected_gradient(
        self, region: Region, x: Vector, gradient: Vector, unit: Array
    ) -> Vector | None:
        """What to measure under bounds. None means the gradient of the free variables.

        That is the stricter test, as it does not pass a variable for being near its bound.
        """
        return None

    def is_met(self, largest_gradient: Array) -> Any:
        return np.False_

    def has_stalled(self, scalars: Scalars) -> Any:
        """After a step, for a reason other than a lack of progress."""
        return np.False_

    def counts_as_stall(self, gradient_is_noise: Array) -> Any:
        """Whether an examination that finds this counts as a stall."""
        return np.False_

    def wants_examination(self, scalars: Scalars) -> Any:
        return np.False_

    def is_confirmed(self, scalars: Scalars) -> Any:
        """Whether the last examination's pass still holds, so that the solve may end."""
        return np.False_

    @abc.abstractmethod
    def judge(self, scalars: Scalars, found: Findings) -> tuple[Array, Array]:
        """Whether the point passes, and whether the solve has reached the precision limit."""


@dataclasses.dataclass(frozen=True)
class GradientTolerance(Termination):
    """max|g| <= gtol. The user wants that, so the solve waits longer for luck to reach it."""

    gtol: Any

    tests_curvature = False
    patience = 4
    max_stalls = MAX_STALLS + 1
    at_precision_limit = Status.PRECISION_LIMIT

    def projected_gradient(
        self, region: Region, x: Vector, gradient: Vector, unit: Array
    ) -> Vector | None:
        return region.projected_gradient(x, gradient, unit)

    def is_met(self, largest_gradient: Array) -> Array:
        return largest_gradient <= jnp.asarray(self.gtol).astype(largest_gradient.dtype)

    def counts_as_stall(self, gradient_is_noise: Array) -> Array:
        return gradient_is_noise  # or the solve would wait for maxiter

    def judge(self, scalars: Scalars, found: Findings) -> tuple[Array, Array]:
        ended = found.stalled_too_often & (found.gain_below_noise & found.is_convex | found.is_near)
        return ended & False, ended


class LocalMinimum(Termination):
    """A Newton step could gain nothing above the noise in f, and no direction curves down."""

    tests_curvature = True
    patience = 1
    max_stalls = MAX_STALLS
    at_precision_limit = Status.CONVERGED

    def has_stalled(self, scalars: Scalars) -> Array:
        is_short = _is_next_step_within(scalars, LAST_STEP * scalars.precision.eps)
        if scalars.damping is not None:
            step = scalars.step
            is_short = (step.alpha == 1) & noise.is_slope_noise(scalars, step.old_slope)
        return is_short | scalars.examination.is_refining

    def wants_examination(self, scalars: Scalars) -> Array:
        before = scalars.examination
        # A slow solve may have long since had nothing to gain, as when it drifts with a symmetry.
        is_slow = scalars.nit >= 2 * before.nit + FIRST_EXAMINATION
        # Rounding never stops a solve that is heading for x = 0 and f = 0.
        last = jnp.minimum(jnp.abs(before.fun), jnp.abs(scalars.monitor.start_fun))
        # One that comes down a wall falls as far, but a Hessian from there would send it astray.
        has_slowed = _is_next_step_within(scalars, scalars.precision.eps ** (1 / 3))
        return is_slow | (noise.has_vanished(scalars, last) & has_slowed)

    def is_confirmed(self, scalars: Scalars) -> Array:
        """A point that passed has been polished until it stalled, and has hardly moved."""
        before, precision = scalars.examination, scalars.precision
        moved = (scalars.monitor.size - before.size) / precision.size**0.5
        still = (moved <= precision.eps ** (1 / 3) * before.size) & (scalars.due == Due.STALLED)
        drop = before.fun - scalars.evaluated_fun.astype(precision.dtype)
        return (
            before.is_final & still & (jnp.abs(drop) <= 2 * noise.at_minimum(scalars, before.xhx))
        )

    def judge(self, scalars: Scalars, found: Findings) -> tuple[Array, Array]:
        passed_before, seen = scalars.examination.passed, found.resolution
        assert seen is not None
        # Polishing may drift along a symmetry and stir up the gradient, but it finds no lower f.
        held = passed_before & ~seen.f_has_fallen
        is_flat = found.gain_below_noise & (seen.gradient_is_noise | held)
        passed = found.is_convex & (is_flat | seen.has_vanished)
        # Two passes are not enough, as a solve that creeps down a valley has them too.
        settled = held | (passed_before & ((scalars.due == Due.STALLED) | seen.has_vanished))
        ended = passed & (seen.is_polished | settled) & seen.is_resolved
        will_do = found.is_near | (passed & seen.open_gain_is_noise)
        return passed, ended | (found.stalled_too_often & will_do)


def _is_next_step_within(scalars: Scalars, share: float) -> Array:
    return scalars.line.guess * jnp.sqrt(scalars.line.dd) <= share * scalars.monitor.size


def termination_for(gtol: Any, method: Method) -> Termination:
    """A method without safeguards makes no examination, and so needs a tolerance."""
    if gtol is None and method.traits.safeguarded:
        return LocalMinimum()
    return GradientTolerance(PAPER_GTOL if gtol is None else gtol)
