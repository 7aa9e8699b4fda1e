"""Objectives whose minima are known. Each structure is one compilation, so the tests share few."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

CENTRE, BOX = np.array([1.25, -0.5, 2.0]), (-5.0, 5.0)
X0 = np.array([-3.3, 4.1, -2.6])


def ripples(x, centre=CENTRE, units=(1.0, 1.0, 1.0), scale=1.0, offset=0.0, edge=np.inf, pit=0.0):
    """Rastrigin's function, NaN where x[0] > edge, with a bottomless `pit` past x[1] = 9."""
    u = x / jnp.asarray(units) - centre
    value = jnp.sum(u**2 + 10 - 10 * jnp.cos(2 * jnp.pi * u))
    value -= pit * jnp.maximum(x[1] - 9, 0) ** 3
    return jnp.where(x[0] > edge, jnp.nan, scale * value + offset)


def ripple_levels(count):
    """The lowest distinct values at its minima, from those in one variable."""
    roots = [
        brentq(lambda u: u + 10 * np.pi * np.sin(2 * np.pi * u), k - 0.2, k + 0.2, xtol=1e-15)
        for k in range(5)
    ]
    values = [u**2 + 10 - 10 * np.cos(2 * np.pi * u) for u in roots]
    return sorted(map(sum, itertools.combinations_with_replacement(values, 3)))[:count]
