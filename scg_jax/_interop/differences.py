"""Gradients by finite differences.

They are of second order: the error of a forward difference is often as large as SciPy's default
tolerance, and would then decide `success`.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Differences:
    absolute_step: Any
    relative_step: Any
    map: Callable[..., Any]

    def gradient(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float, dtype: np.dtype
    ) -> tuple[np.ndarray, int]:
        """The gradient, and the calls that it took. `dtype` is that of the function's values."""
        step = self._step(x, dtype)
        near, far = x + step, x - step

        def points() -> Iterator[np.ndarray]:
            for entries in (near, far):
                for index, entry in enumerate(entries):
                    point = x.copy()
                    point[index] = entry
                    yield point

        rises = np.fromiter(self.map(fun, points()), float).reshape(2, -1) - value
        a, b = near - x, far - x
        with np.errstate(all="ignore"):  # the solver backs away from what is not finite
            return (rises[0] * (b / a) - rises[1] * (a / b)) / (b - a), rises.size

    def _step(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        best = float(np.finfo(dtype).eps) ** (1 / 3)
        relative = best if self.relative_step is None else np.abs(self.relative_step)
        step = relative * np.maximum(np.abs(x), 1)
        if self.absolute_step is None:
            return step
        return np.where(x + self.absolute_step == x, step, np.abs(self.absolute_step))
