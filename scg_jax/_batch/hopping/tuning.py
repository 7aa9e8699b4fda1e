"""Tunes a walker's moves: their length, each variable's share in it, and the mix of their kinds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._batch.hopping.moves import Space
from scg_jax._core.reduce import greatest, total
from scg_jax._core.vectors import select

FALLING_BACK = 0.3  # the share of wide moves that should end where they began
FIRST_STEP = math.log(1 / 4)
SWEEP = math.log(1e3)  # how far beyond the size of x the step grows, before it tries short ones
FIRST_RATE, LEAST_RATE = 2.0, 0.04  # at which the step's logarithm changes
UNIT_RATE = 0.3  # the same for a unit's
UNLIKE = 4.0  # the factor from which a tuned unit replaces the first guess
CLEARLY = 2.0  # and by which single moves must do better
LEAST_SHARE = 0.04  # of the moves, for the less successful kind
FORGETTING = 0.998  # of the scores, in each hop


class Score(NamedTuple):
    """Of recent moves of one kind."""

    made: Array
    lower: Array


class Tuning(NamedTuple):
    units: Array  # one for each variable
    log_step: Array  # in those
    reversals: Array  # of its direction of change. As Kesten proposed, each slows that down.
    fell_back: Array
    wide: Score
    single: Score

    def believed_units(self, space: Space) -> Array:
        """Where the variables are alike, the noise in tuned units would do harm."""
        ratio = self.units / space.sizes
        return jnp.where(jnp.maximum(ratio, 1 / ratio) > UNLIKE, self.units, space.sizes)

    def steps(self, space: Space) -> Array:
        return self.believed_units(space) * jnp.exp(self.log_step)

    def single_share(self) -> Array:
        """Single moves get the most once they find clearly more, as they seldom change a funnel."""
        wide = CLEARLY * (self.wide.lower + 0.5) / (self.wide.made + 10)
        single = (self.single.lower + 0.2) / (self.single.made + 10)
        return jnp.clip(1 / (1 + (wide / single) ** 4), LEAST_SHARE, 1 - LEAST_SHARE)


def untuned(space: Space) -> Tuning:
    zero = jnp.zeros((), space.x0.dtype)
    return Tuning(space.sizes, zero + FIRST_STEP, zero, zero > 0, *[Score(zero, zero)] * 2)


def scored(tuning: Tuning, is_single: Array, has_gained: Array) -> Tuning:
    def after(score: Score, is_made: Array) -> Score:
        faded = Score(FORGETTING * score.made, FORGETTING * score.lower)
        lower = faded.lower + has_gained.astype(faded.lower.dtype)
        return select(is_made, Score(faded.made + 1, lower), faded)

    return tuning._replace(
        wide=after(tuning.wide, ~is_single), single=after(tuning.single, is_single)
    )


def after_wide_move(tuning: Tuning, space: Space, x: Array, fell_back: Array) -> Tuning:
    dtype, units = x.dtype, tuning.believed_units(space)
    rate = jnp.maximum(FIRST_RATE / (1 + tuning.reversals), LEAST_RATE)
    log_step = tuning.log_step + rate * (fell_back.astype(dtype) - FALLING_BACK)
    reversals = tuning.reversals + (fell_back != tuning.fell_back).astype(dtype)
    # No step may be enough to leave, as where there is one minimum. A box then ends its growth,
    # and without one all lengths get their turn.
    whole_box = jnp.log(greatest(space.widths / units))
    far = SWEEP + jnp.log(jnp.maximum(greatest(jnp.abs(x) / units), 1))
    is_swept = (whole_box == jnp.inf) & (log_step > far)
    log_step = jnp.clip(log_step, FIRST_STEP - 3 * SWEEP, whole_box)
    return tuning._replace(
        log_step=jnp.where(is_swept, FIRST_STEP - SWEEP, log_step),
        reversals=jnp.where(is_swept, 0, reversals),
        fell_back=fell_back,
    )


def equilibrated(units: Array, move: Array, change: Array) -> Array:
    """Towards 1 / sqrt(H_ii), times a factor that keeps their geometric mean.

    A move then raises f as much through one variable as through another. `change` is that of the
    gradient over a short `move`. Over a long one, a variable that left for a plateau would seem
    soft, and be sent further still.
    """
    logs = jnp.log(jnp.abs(move / units) / jnp.abs(change * units)) / 2
    is_known = jnp.isfinite(logs)
    mean = total(logs, where=is_known) / jnp.maximum(total(is_known.astype(units.dtype)), 1)
    return units * jnp.exp(jnp.where(is_known, UNIT_RATE * (logs - mean), 0))
