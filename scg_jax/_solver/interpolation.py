"""Minimisers of simple models of phi(alpha) = f(x + alpha d). NaN means that there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Sample(NamedTuple):
    alpha: Array
    change: Array  # phi(alpha) - phi(0)
    slope: Array


def cubic_minimiser(quadratic: Array, cubic: Array) -> Array:
    """The positive local minimiser of -t + quadratic t^2 + cubic t^3."""
    t = 1 / (quadratic + jnp.sqrt(quadratic**2 + 3 * cubic))
    return jnp.where(t > 0, t, jnp.nan)


def between_samples(near: Sample, far: Sample) -> Array:
    """Where the minimiser lies, as a fraction of the way from `near`, which slopes down, to `far`.

    The model is the Hermite cubic, unless phi climbs faster than a cubic can: then a power law
    finds the way back from a wild overshoot in far fewer trials.
    """
    mean_slope = (far.change - near.change) / (far.alpha - near.alpha)
    rise = 1 - mean_slope / near.slope  # above the tangent at `near`
    turn = 1 - far.slope / near.slope
    power = turn / rise
    steep = (rise > 0) & (power > 3) & (turn > 1)
    power_law = jnp.exp(-jnp.log(turn) / (power - 1))
    return jnp.where(steep, power_law, cubic_minimiser(3 * rise - turn, turn - 2 * rise))
