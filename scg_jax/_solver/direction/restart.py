"""Dai and Kou's rule: restart on entering a quadratic region, where CG must start from -g."""

import jax.numpy as jnp
from jax import Array

QUADRATIC_RUN = 3
PERIOD = 6  # times n
QUADRATIC_PERIODS = 3  # times as long while every step looks quadratic, where CG needs no restart


def has_entered_quadratic(since_restart: Array, quadratic_run: Array) -> Array:
    return (quadratic_run == QUADRATIC_RUN) & (quadratic_run != since_restart)


def is_due(size: int, since_restart: Array, quadratic_run: Array) -> Array:
    period = min(PERIOD * size, 2**26)
    periods = jnp.where(quadratic_run == since_restart, QUADRATIC_PERIODS, 1).astype(jnp.int32)
    return has_entered_quadratic(since_restart, quadratic_run) | (since_restart >= periods * period)
