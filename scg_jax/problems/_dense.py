"""Functions, other than quadratics, in which a sum ties every variable to every other."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax.problems._definition import define, ending, indices, largest_real_root, leading
from scg_jax.problems._separable import diagonal_8


@define(start=0.2, minimum=0, minimizer=0)
def ext_trigonometric(x: Array) -> Array:
    cos = jnp.cos(x)
    return jnp.sum((len(x) - jnp.sum(cos) + indices(x) * (1 - cos) - jnp.sin(x)) ** 2)


def _penalty_entry(n: int) -> float:
    return largest_real_root(4 * (n - 1), 0, 1, -2)


def _penalty_minimum(n: int) -> float:
    entry = _penalty_entry(n)
    return (n - 1) * (entry - 1) ** 2 + ((n - 1) * entry**2 - 0.25) ** 2


@define(
    start=lambda i, n: i,
    minimum=_penalty_minimum,
    minimizer=lambda i, n: np.where(i < n, _penalty_entry(n), 0),
    smallest=2,
)
def ext_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@define(
    start=1,
    minimum=lambda n: (2 * n - 2.5) ** 2 / n,
    minimizer=lambda i, n: np.where(i < n, np.sqrt(2.5 / n), 0),
    smallest=2,
)
def ext_qp1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@define(start=1, minimum=0, minimizer=ending(lambda n: 10, rest=0), smallest=2)
def ext_qp2(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - jnp.sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2


@define(start=0.01, minimum=0, minimizer=leading(3, -3, rest=0), smallest=2)
def full_hessian_fh1(x: Array) -> Array:
    return (x[0] - 3) ** 2 + jnp.sum((x[0] - 3 - 2 * jnp.cumsum(x)[1:] ** 2) ** 2)


@define(start=1, smallest=2, unbounded=True)
def full_hessian_fh3(x: Array) -> Array:
    return jnp.sum(x) ** 2 + diagonal_8.fun(x)


@define(start=lambda i, n: 1 - i / n, minimum=0, minimizer=1)
def vardim(x: Array) -> Array:
    moment = jnp.sum(indices(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + moment**2 + moment**4
