"""Keeps work within the device's memory, and refuses what cannot fit before it is allocated."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax

WORKING_BYTES = 2**26  # for the evaluations that are made at once


def map_in_batches(function: Callable[[Any], Any], inputs: Any, size: int) -> Any:
    if size <= 1:
        return jax.lax.map(function, inputs)
    if size >= len(jax.tree.leaves(inputs)[0]):
        return jax.vmap(function)(inputs)
    return jax.lax.map(function, inputs, batch_size=size)


def require_memory(needed: float, what: str, advice: str) -> None:
    available = _memory_in_bytes()
    if needed > available / 2:  # a program may hold a second copy
        raise ValueError(
            f"{what} needs {needed / 1e9:,.1f} GB, over half of the device's "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


def _memory_in_bytes() -> float:
    device_limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if device_limit:
        return device_limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return math.inf
