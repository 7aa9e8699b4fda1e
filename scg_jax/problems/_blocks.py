"""Sums of one small function over separate pairs, or fours, of variables."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import Array

from scg_jax.problems._definition import define

_in_pairs = functools.partial(define, multiple_of=2)
_in_fours = functools.partial(define, multiple_of=4)


def _columns(x: Array, width: int = 2) -> tuple[Array, ...]:
    return jnp.unstack(x.reshape(-1, width), axis=1)


@_in_pairs(start=(0.5, -2), minimum=0, minimizer=(5, 4))
def ext_freudenstein_roth(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2)


@_in_pairs(start=(-1.2, 1), minimum=0, minimizer=1)
def ext_rosenbrock(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@_in_pairs(start=(-1.2, 1), minimum=0, minimizer=1)
def ext_white_holst(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@_in_pairs(start=(1, 0.8), minimum=0, minimizer=(3, 0.5))
def ext_beale(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(
        (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2
    )


@_in_pairs(start=2, minimum=0, minimizer=(1, 2))
def ext_tridiagonal_1(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@_in_pairs(
    start=0.1,
    minimum=lambda n: n * math.sqrt(2) * math.exp(-0.1),
    minimizer=(-math.log(2) / 2, 0),
)
def ext_tet(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(jnp.exp(a + 3 * b - 0.1) + jnp.exp(a - 3 * b - 0.1) + jnp.exp(-a - 0.1))


@_in_pairs(start=1, minimum=0, minimizer=0)
def diagonal_4(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(a**2 + 100 * b**2) / 2


@_in_pairs(start=1, minimum=0, minimizer=(3, 2))
def ext_himmelblau(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


@_in_pairs(
    start=(3, 0.1),
    minimum=lambda n: 0.7731990564929239 * n / 2,
    minimizer=(-0.15543723585956107, 0.6945637753029045),
)
def ext_psc1(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + jnp.sin(a) ** 2 + jnp.cos(b) ** 2)


sincos = dataclasses.replace(ext_psc1, name="sincos")


@_in_pairs(start=0.1, minimum=0, minimizer=1)
def ext_bd1(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a**2 + b**2 - 2) ** 2 + (jnp.exp(a - 1) - b) ** 2)


@_in_pairs(
    start=(1.1, 0.1),
    minimum=lambda n: -1.0006242206967406 * n / 2,
    minimizer=(-1.0012476640306023, 0),
)
def ext_maratos(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(a + 100 * (a**2 + b**2 - 1) ** 2)


@_in_pairs(
    start=(0, -1),
    minimum=lambda n: (1 + math.log(20)) * n / 40,
    minimizer=(3, 3 + math.log(20) / 20),
)
def ext_cliff(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(((a - 3) / 100) ** 2 - (a - b) + jnp.exp(20 * (a - b)))


@_in_pairs(start=0, minimum=0, minimizer=(10, 5000))
def ext_hiebert(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a - 10) ** 2 + (a * b - 50000) ** 2)


@_in_pairs(
    start=1.5, minimum=lambda n: 15.863525762945397 * n / 2, minimizer=(0.03423009337209539, 0)
)
def ext_ep1(x: Array) -> Array:
    a, b = _columns(x)
    gap = a - b
    return jnp.sum((jnp.exp(gap) - 5) ** 2 + gap**2 * (gap - 11) ** 2)


@_in_pairs(start=1, minimum=0, minimizer=(2, -1))
def ext_denschnb(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((a - 2) ** 2 + (a - 2) ** 2 * b**2 + (b + 1) ** 2)


@_in_pairs(start=(2, 0), minimum=0, minimizer=1)
def ext_denschnf(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2)


@_in_pairs(start=1.5, minimum=0, minimizer=0)
def himmelbg(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum((2 * a**2 + 3 * b**2) * jnp.exp(-a - b))


@_in_pairs(start=1.5, minimum=lambda n: -n / 2, minimizer=1, unbounded=True)
def himmelh(x: Array) -> Array:
    a, b = _columns(x)
    return jnp.sum(-3 * a - 2 * b + 2 + a**3 + b**2)


@_in_fours(start=(3, -1, 0, 1), minimum=0, minimizer=0)
def ext_powell(x: Array) -> Array:
    a, b, c, d = _columns(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@_in_fours(start=(-3, -1), minimum=0, minimizer=1)
def ext_wood(x: Array) -> Array:
    a, b, c, d = _columns(x, 4)
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (1 - c) ** 2
    return jnp.sum(valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1))
