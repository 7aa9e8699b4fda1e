"""Functions in which each variable meets only its neighbours."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax.problems._definition import define, leading

_chain = functools.partial(define, smallest=2)


def _links(x: Array) -> tuple[Array, Array]:
    return x[:-1], x[1:]


def _neighbours(x: Array) -> tuple[Array, Array]:
    """The entries before and after each, with zeros beyond the ends."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


@_chain(start=(-1.2, 1), minimum=0, minimizer=1)
def gen_rosenbrock(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@_chain(start=(-1.2, 1), minimum=0, minimizer=1)
def gen_white_holst(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@_chain(start=2)
def gen_tridiagonal_1(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@define(start=-1, minimum=0, smallest=3)
def gen_tridiagonal_2(x: Array) -> Array:
    before, after = _neighbours(x)
    return jnp.sum(((5 - 3 * x - x**2) * x - before - 3 * after + 1) ** 2)


@_chain(start=1, unbounded=True)
def ext_tridiagonal_2(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum((a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1))


@define(start=-1, minimum=0, smallest=3)
def broyden_tridiagonal(x: Array) -> Array:
    before, after = _neighbours(x)
    own = 3 * x - 2 * x**2
    return own[0] ** 2 + jnp.sum((own - before - 2 * after + 1)[1:] ** 2)


@_chain(start=(3, 0.1), minimum=lambda n: n - 1, minimizer=0, doubtful=True)
def gen_psc1(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + jnp.sin(a) ** 2 + jnp.cos(a) ** 2)


@_chain(start=1, minimum=0, minimizer=0)
def gen_quartic(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum(a**2 + (b + a**2) ** 2)


@_chain(start=lambda i, n: i / (n + 1))
def fletcbv3(x: Array) -> Array:
    a, b = _links(x)
    stiffness = (len(x) + 1.0) ** 2
    springs = x[0] ** 2 + x[-1] ** 2 + jnp.sum((a - b) ** 2)
    return 1e-8 * (springs / 2 - jnp.sum((1 + 2 * stiffness) * x + stiffness * jnp.cos(x)))


@_chain(start=0, minimum=0, minimizer=1)
def fletchcr(x: Array) -> Array:
    a, b = _links(x)
    return 100 * jnp.sum((b - a + 1 - a**2) ** 2)


@_chain(start=2)
def engval1(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


@define(start=leading(1, rest=2), smallest=4, multiple_of=2)
def cragglvy(x: Array) -> Array:
    (a, c), (b, d) = _links(x[::2]), _links(x[1::2])
    powers = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4
    return jnp.sum(powers + a**8 + (d - 1) ** 2)


@_chain(start=0)
def edensch(x: Array) -> Array:
    a, b = _links(x)
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


@_chain(start=(-1.2, 1), minimum=0, minimizer=1)
def cube(x: Array) -> Array:
    a, b = _links(x)
    return (x[0] - 1) ** 2 + 100 * jnp.sum((b - a**3) ** 2)


@_chain(start=3, minimum=0, minimizer=1)
def nonscomp(x: Array) -> Array:
    a, b = _links(x)
    return (x[0] - 1) ** 2 + 4 * jnp.sum((b - a**2) ** 2)


@define(start=1, smallest=3, unbounded=True)
def bdexp(x: Array) -> Array:
    pair = x[:-2] + x[1:-1]
    return jnp.sum(pair * jnp.exp(-x[2:] * pair))


@_chain(start=leading(-506, rest=506.2), minimum=0, minimizer=0, doubtful=True)
def genhumps(x: Array) -> Array:
    a, b = _links(x)
    hump, next_hump = _links(jnp.sin(2 * x) ** 2)
    return jnp.sum(hump * next_hump + 0.05 * (a**2 + b**2))


@_chain(start=1, minimum=lambda n: 1 - n)
def cosine(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum(jnp.cos(a**2 - b / 2))


@_chain(start=1, minimum=lambda n: 1 - n)
def sine(x: Array) -> Array:
    a, b = _links(x)
    return jnp.sum(jnp.sin(a**2 - b / 2))


@define(start=lambda i, n: 0.001 / (n + 1), minimum=lambda n: -100.31629024133107 * n)
def curly20(x: Array) -> Array:
    # Differences of a running sum would be cheaper, but their rounding error grows with n.
    band = jax.lax.reduce_window(x, 0.0, jax.lax.add, (21,), (1,), [(0, 20)])
    return jnp.sum(band**4 - 20 * band**2 - 0.1 * band)
