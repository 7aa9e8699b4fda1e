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
    lower: np.ndarray
    upper: np.ndarray

    def gradient(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float, dtype: np.dtype
    ) -> tuple[np.ndarray, int]:
        """The gradient, and the calls that it took. `dtype` is that of the function's values."""
        near, far = self._neighbours(x, self._step(x, dtype))

        def points() -> Iterator[np.ndarray]:
            for entries in (near, far):
                for index, entry in enumerate(entries):
                    point = x.copy()
                    point[index] = entry
                    yield point

        rises = np.fromiter(self.map(fun, points()), float).reshape(2, -1) - value
        a, b = near - x, far - x
        with np.errstate(all="ignore"):  # the solver backs away from what is not finite
            gradient = (rises[0] * (b / a) - rises[1] * (a / b)) / (b - a)
        return np.where((a == 0) | (a == b), 0, gradient), rises.size  # there x cannot move

    def _neighbours(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """One on each side, or beside a bound two on the side that has more room."""
        below, above = x - self.lower, self.upper - x
        inward = np.where(above > below, 1, -1) * np.minimum(step, np.maximum(below, above) / 2)
        steps = np.where(np.minimum(below, above) >= step, [step, -step], [inward, 2 * inward])
        return np.clip(x + steps, self.lower, self.upper)

    def _step(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        best = float(np.finfo(dtype).eps) ** (1 / 3)
        relative = best if self.relative_step is None else np.abs(self.relative_step)
        step = relative * np.maximum(np.abs(x), 1)
        if self.absolute_step is None:
            return step
        return np.where(x + self.absolute_step == x, step, np.abs(self.absolute_step))
