"""Functions in which the first or the last variable meets all the others."""

import jax.numpy as jnp
from jax import Array

from scg_jax.problems._definition import define, ending


@define(start=1, minimum=0, minimizer=ending(lambda n: 0, rest=1), smallest=2)
def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


@define(start=1, smallest=5)
def bdqrtic(x: Array) -> Array:
    square = x**2
    band = square[:-4] + 2 * square[1:-3] + 3 * square[2:-2] + 4 * square[3:-1]
    return jnp.sum((3 - 4 * x[:-4]) ** 2 + (band + 5 * square[-1]) ** 2)


@define(start=-1, minimum=0, minimizer=1, smallest=2)
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2)


@define(start=(1, -1), minimum=0, minimizer=0, smallest=3)
def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


@define(start=1, minimum=lambda n: 0.5 - n, smallest=2)
def eg2(x: Array) -> Array:
    return jnp.sum(jnp.sin(x[0] + x[:-1] ** 2 - 1)) + jnp.sin(x[-1] ** 2) / 2


@define(start=4, minimum=0, minimizer=1)
def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@define(start=0.1, minimum=0, minimizer=1, smallest=3)
def sinquad(x: Array) -> Array:
    first, inner, last = x[0], x[1:-1], x[-1]
    middle = jnp.sum((jnp.sin(inner - last) - first**2 + inner**2) ** 2)
    return (first - 1) ** 4 + middle + (last**2 - first**2) ** 2
