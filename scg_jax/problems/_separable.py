"""Sums of functions of one variable each."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax.problems._definition import define, ending, indices, largest_real_root


def _tilted_exp(x: Array, slopes: Array | float) -> Array:
    return jnp.sum(jnp.exp(x) - slopes * x)


def _tilted_exp_minimum(slopes: np.ndarray) -> float:
    return float(np.sum(slopes * (1 - np.log(slopes))))


@define(start=1, minimum=lambda n: n * (n + 1) / 20, minimizer=0)
def raydan_1(x: Array) -> Array:
    return jnp.sum(indices(x) / 10 * (jnp.exp(x) - x))


@define(start=1, minimum=lambda n: n, minimizer=0)
def raydan_2(x: Array) -> Array:
    return _tilted_exp(x, 1)


@define(
    start=lambda i, n: 1 / n,
    minimum=lambda n: _tilted_exp_minimum(np.arange(1, n + 1)),
    minimizer=lambda i, n: np.log(i),
)
def diagonal_1(x: Array) -> Array:
    return _tilted_exp(x, indices(x))


@define(
    start=lambda i, n: 1 / i,
    minimum=lambda n: _tilted_exp_minimum(1 / np.arange(1, n + 1)),
    minimizer=lambda i, n: -np.log(i),
)
def diagonal_2(x: Array) -> Array:
    return _tilted_exp(x, 1 / indices(x))


@define(start=1)  # bounded below, but the bound is approached only at infinity
def diagonal_3(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - indices(x) * jnp.sin(x))


@define(
    start=1,
    minimum=lambda n: _tilted_exp_minimum(np.sqrt(np.arange(1, n + 1))),
    minimizer=lambda i, n: np.log(i) / 2,
)
def hager(x: Array) -> Array:
    return _tilted_exp(x, jnp.sqrt(indices(x)))


@define(start=1.1, minimum=lambda n: n * math.log(2), minimizer=0)
def diagonal_5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


@define(start=1, minimum=lambda n: 2 * n, minimizer=0, doubtful=True)
def diagonal_6(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) + 1 - x)


@define(
    start=1, minimum=lambda n: -0.8168486188979847 * n, minimizer=1.6783469900166605, unbounded=True
)
def diagonal_7(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - 2 * x - x**2)


@define(start=1, minimum=lambda n: -n * math.log(2) ** 2, minimizer=math.log(2), unbounded=True)
def diagonal_8(x: Array) -> Array:
    return jnp.sum(x * jnp.exp(x) - 2 * x - x**2)


@define(
    start=1,
    minimum=lambda n: _tilted_exp_minimum(np.arange(1, n)),
    minimizer=lambda i, n: np.where(i < n, np.log(i), 0),
    smallest=2,
)
def diagonal_9(x: Array) -> Array:
    return _tilted_exp(x[:-1], indices(x[:-1])) + 10000 * x[-1] ** 2


@define(start=2, minimum=0, minimizer=1)
def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


def _qf2_last_entry(n: int) -> float:
    return largest_real_root(2 * n, 0, -2 * n, -1)


def _qf2_minimum(n: int) -> float:
    last = _qf2_last_entry(n)
    return n * (last**2 - 1) ** 2 / 2 - last


@define(start=0.5, minimum=_qf2_minimum, minimizer=ending(_qf2_last_entry, rest=1))
def quadratic_qf2(x: Array) -> Array:
    return jnp.sum(indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]
