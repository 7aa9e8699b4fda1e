"""Refuses what the device has no room for, before anything is allocated."""

import math
import os
from collections.abc import Callable

import jax
from jax import Array


def require_memory(needed: float, what: str, advice: str) -> None:
    available = _memory_in_bytes()
    if needed > available / 2:  # a program may hold a second copy
        raise ValueError(
            f"{what} needs {needed / 1e9:,.1f} GB, over half of the device's "
            f"{available / 1e9:,.1f} GB. {advice}".rstrip()
        )


def checked_under_vmap(array: Array, require: Callable[[int], None], lanes: int = 1) -> Array:
    """The array as it is. Each `vmap` over it calls `require` with the lanes that there now are."""

    @jax.custom_batching.custom_vmap
    def identity(array: Array) -> Array:
        return array

    @identity.def_vmap
    def widen(size: int, batched: list[bool], array: Array) -> tuple[Array, bool]:
        require(lanes * size)
        return checked_under_vmap(array, require, lanes * size), batched[0]

    return identity(array)


def _memory_in_bytes() -> float:
    device_limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if device_limit:
        return device_limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return math.inf
