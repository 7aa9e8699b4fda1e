"""64-bit arrays as pairs of 32-bit words, for their way to a callback on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def to_words(leaf: Array) -> Array:
    """XLA may call back from a thread in which x64 is off, where JAX would narrow the array."""
    if not _is_wide(leaf.dtype):
        return leaf
    parts = jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf[..., None]
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(parts), jnp.uint32)


def from_words(words: Array, dtype: Any) -> Array:
    if not _is_wide(dtype):
        return words
    return jax.device_put(np.array(words).reshape(-1).view(dtype).reshape(words.shape[:-2]))
