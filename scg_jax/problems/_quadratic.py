"""Convex quadratics."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax.problems._definition import define, ending, indices, leading


def _graded_squares(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2)


@define(start=0.5, minimum=0, minimizer=0)
def perturbed_quadratic(x: Array) -> Array:
    return _graded_squares(x) + jnp.sum(x) ** 2 / 100


@define(start=0.5, minimum=0, minimizer=0)
def perturbed_quadratic_diagonal(x: Array) -> Array:
    return jnp.sum(x) ** 2 + _graded_squares(x) / 100


@define(start=0.5, minimum=0, minimizer=0)
def partial_perturbed_quadratic(x: Array) -> Array:
    return x[0] ** 2 + _graded_squares(x) + jnp.sum(jnp.cumsum(x) ** 2) / 100


@define(start=0.5, minimum=0, minimizer=0, smallest=2, doubtful=True)
def almost_perturbed_quadratic(x: Array) -> Array:
    return _graded_squares(x) + (x[0] + x[-1]) ** 2 / 100


@define(start=0.5, minimum=0, minimizer=0, smallest=3)
def perturbed_tridiagonal_quadratic(x: Array) -> Array:
    inner = x[1:-1]
    return x[0] ** 2 + jnp.sum((indices(inner) + 1) * inner**2 + (x[:-2] + inner + x[2:]) ** 2)


@define(start=1, minimum=lambda n: -1 / (2 * n), minimizer=ending(lambda n: 1 / n, rest=0))
def quadratic_qf1(x: Array) -> Array:
    return _graded_squares(x) / 2 - x[-1]


@define(start=0.01, minimum=0, minimizer=leading(5, -4, rest=0), smallest=2)
def full_hessian_fh2(x: Array) -> Array:
    return (x[0] - 5) ** 2 + jnp.sum((jnp.cumsum(x)[1:] - 1) ** 2)


@define(start=1, minimum=0, minimizer=0)
def staircase_1(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


@define(start=0, minimum=0, minimizer=1)
def staircase_2(x: Array) -> Array:
    return jnp.sum((jnp.cumsum(x) - indices(x)) ** 2)


@define(start=1, minimum=0, minimizer=lambda i, n: 2 ** (1 - i), smallest=2)
def tridia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum((indices(x[1:]) + 1) * (2 * x[1:] - x[:-1]) ** 2)


@define(start=3, minimum=0, minimizer=0, smallest=3)
def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


@define(start=1, minimum=0, minimizer=0)
def power(x: Array) -> Array:
    return jnp.sum((indices(x) * x) ** 2)


@define(start=-1, minimum=0, minimizer=1, smallest=2)
def dixon3dq(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum((x[:-1] - x[1:]) ** 2) + (x[-1] - 1) ** 2


biggsb1 = dataclasses.replace(dixon3dq, name="biggsb1", start=0)


@define(
    start=1,
    minimum=lambda n: n * (n - 1) / (4 * n + 2),
    minimizer=lambda i, n: np.where(i == 1, 3 / (2 * n + 1), 0),
    doubtful=True,
)
def arglinb(x: Array) -> Array:
    i = indices(x)
    return jnp.sum((i * jnp.sum(i * x) - 1) ** 2)


@define(
    start=1,
    minimum=lambda n: (n**2 + 3 * n - 6) / (4 * n - 6),
    minimizer=lambda i, n: np.where(i == 2, 3 / (4 * n - 6), 0),
    smallest=3,
    doubtful=True,
)
def arglinc(x: Array) -> Array:
    inner = x[1:-1]
    i = indices(inner)
    return 2 + jnp.sum((i * jnp.sum((i + 1) * inner) - 1) ** 2)


@define(
    start=lambda i, n: i,
    minimum=lambda n: -n / 2,
    minimizer=lambda i, n: (-1) ** (i + 1) * (2 * (n - i) + 1),
    smallest=2,
)
def harkerp2(x: Array) -> Array:
    tails = jnp.cumsum(x[:0:-1])
    return jnp.sum(x) ** 2 - jnp.sum(x + x**2 / 2) + 2 * jnp.sum(tails**2)
