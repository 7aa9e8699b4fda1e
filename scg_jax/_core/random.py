"""Vectors without structure. JAX's generator would take far longer to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core.vectors import Vector


def random_like(x: Vector, draw: Array) -> Vector:
    """The same for the same `draw`, which is an integer."""
    leaves = []
    for number, leaf in enumerate(x):
        seed = 2 * (len(x) * draw + number)
        value = _hash(leaf, seed)
        value = jax.lax.complex(value, _hash(leaf, seed + 1)) if jnp.iscomplexobj(leaf) else value
        leaves.append(value.astype(leaf.dtype))
    return leaves


def _hash(leaf: Array, seed: Array) -> Array:
    """Numbers in (-1.5, -0.5) and (0.5, 1.5)."""
    bits = jnp.zeros_like(leaf, jnp.uint32) + seed.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    bits += jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
    uniform = (bits >> 8).astype(jnp.float32) / 2**23 - 1
    return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5)


def mix(draw: Array, number: Array | int) -> Array:
    """Another 32 random bits for each number."""
    bits = draw + (jnp.asarray(number).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def uniform(draw: Array, like: Array) -> Array:
    """Numbers in (0, 1), good enough to sample with."""
    bits = mix(draw, jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape))
    return ((bits >> 9).astype(like.dtype) + 0.5) / 2**23
