"""Notices 64-bit data that loses its meaning when JAX narrows it to 32 bits."""

from typing import Any

import jax
import numpy as np

from scg_jax._core.warn import warn_caller

BLUR = 1e-3  # of the spread of some numbers: rounding them by more is a loss
NOISE = 1e-13  # relative: numbers that differ by less were meant to be equal
OFFSET = 100  # a row or column of smaller numbers is more likely flat than offset
SHORTEST_LINE = 5  # fewer numbers may be close by chance
SAMPLE = 32  # entries along an axis


def check(name: str, array: np.ndarray) -> None:
    if loss := _loss_in(array):
        _warn(name, loss)


def fresh_view(leaf: Any) -> Any:
    """JAX reuses its narrowed copy of an array that has since changed, but not for a new view."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


def _loss_in(array: np.ndarray) -> str | None:
    """What narrowing would do to it, if that is more than rounding."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iuf" else None
    if narrow is None or narrow == array.dtype or not array.size:
        return None
    if narrow.kind != "f":
        low, high, limits = array.min(), array.max(), np.iinfo(narrow)
        fits = limits.min <= low and high <= limits.max
        return None if fits else f"its integers reach {max(low, high, key=abs)}, beyond {narrow}"
    # Almost all data is cleared by a sample, which spares a call the passes over it.
    sample = array[tuple(slice(None, None, max(1, size // SAMPLE)) for size in array.shape)]
    with np.errstate(all="ignore"):
        return _float_loss(sample) and _float_loss(array)


def _warn(name: str, loss: str) -> None:
    warn_caller(
        f"{name} is narrowed to 32 bits, as JAX's x64 is off, and loses its meaning: {loss}. "
        'Centre or rescale it in NumPy first, or call jax.config.update("jax_enable_x64", True).'
    )


def _float_loss(array: np.ndarray) -> str | None:
    array = np.where(np.isfinite(array), array, np.nan)
    largest, limits = np.fmax.reduce(abs(array), None), np.finfo(np.float32)
    if largest > limits.max or 0 < largest < limits.tiny:
        return f"its largest entry, {largest:.3g}, is outside the range of float32"
    error = abs(array - array.astype(np.float32))
    lines = [
        axis
        for axis in {0, array.ndim - 1}
        if array.ndim > 1 and array.shape[axis] >= SHORTEST_LINE
    ]
    for axis in (None, *lines):
        low, high = np.fmin.reduce(array, axis), np.fmax.reduce(array, axis)
        spread, size, worst = high - low, np.fmax(high, -low), np.fmax.reduce(error, axis)
        lost = (worst > BLUR * spread) & (spread > NOISE * size) & (axis is None or size > OFFSET)
        if lost.any():
            at = np.argmax(lost)
            spread, size, worst = (np.ravel(part)[at] for part in (spread, size, worst))
            return f"numbers near {size:.3g} that span {spread:.3g} are moved by up to {worst:.3g}"
    return None
