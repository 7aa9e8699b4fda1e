"""Refuses what the device has no room for, before anything is allocated."""

import math
import os

import jax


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
