"""Minimisers of simple models of phi(alpha) = f(x + alpha d). NaN means that there is none."""

import jax.numpy as jnp
from jax import Array


def cubic_minimiser(quadratic: Array, cubic: Array) -> Array:
    """The positive local minimiser of -t + quadratic t^2 + cubic t^3."""
    denominator = quadratic + jnp.sqrt(quadratic**2 + 3 * cubic)
    return 1 / jnp.where(denominator > 0, denominator, jnp.nan)


def between_slopes(near: Array, mean: Array, far: Array) -> Array:
    """Where the minimiser lies, as a fraction of the way from one sample to another.

    The arguments are the slope at each, of which `near` is negative, and the mean slope between.
    The model is the Hermite cubic, unless phi climbs faster than a cubic can: then a power law
    finds the way back from a wild overshoot in far fewer trials.
    """
    rise, turn = 1 - mean / near, 1 - far / near
    steep = (rise > 0) & (turn > 3 * rise) & (turn > 1)
    power_law = jnp.exp(jnp.log(turn) * rise / (rise - turn))
    return jnp.where(steep, power_law, cubic_minimiser(3 * rise - turn, turn - 2 * rise))
