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
