"""Gradients by finite differences.

They are of second order: the error of a forward difference is often as large as SciPy's default
tolerance, and would then decide `success`.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

LONGEST_STEP = 1e-3  # relative; a large f asks for a long step, to stand clear of its rounding


class Estimate(NamedTuple):
    gradient: np.ndarray
    error: float  # what rounding the values may have done to it
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Differences:
    absolute_step: Any
    relative_step: Any
    map: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray

    def gradient(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float, dtype: np.dtype
    ) -> Estimate:
        """`dtype` is that of the function's values."""
        eps = float(np.finfo(dtype).eps)
        near, far = self._neighbours(x, self._step(x, value, eps))

        def points() -> Iterator[np.ndarray]:
            for entries in (near, far):
                for index, entry in enumerate(entries):
                    point = x.copy()
                    point[index] = entry
                    yield point

        values = np.fromiter(self.map(fun, points()), float).reshape(2, -1)
        a, b = near - x, far - x
        with np.errstate(all="ignore"):  # the solver backs away from what is not finite
            rises = values - value
            gradient = (rises[0] * (b / a) - rises[1] * (a / b)) / (b - a)
        movable = (a != 0) & (a != b)
        shortest = np.min(np.abs(a), where=movable, initial=np.inf)
        return Estimate(np.where(movable, gradient, 0), eps * abs(value) / shortest / 2, values)

    def for_hessian(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Where to move each variable, for a difference of gradients."""
        step = float(np.finfo(dtype).eps) ** 0.5 * 8 * np.where(x == 0, 1, np.abs(x))
        return self._neighbours(x, step)[0]

    def _neighbours(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """One on each side, or beside a bound two on the side that has more room."""
        below, above = x - self.lower, self.upper - x
        inward = np.where(above > below, 1, -1) * np.minimum(step, np.maximum(below, above) / 2)
        steps = np.where(np.minimum(below, above) >= step, [step, -step], [inward, 2 * inward])
        return np.clip(x + steps, self.lower, self.upper)

    def _step(self, x: np.ndarray, value: float, eps: float) -> np.ndarray:
        best = min((eps * max(abs(value), 1)) ** (1 / 3), max(LONGEST_STEP, eps ** (1 / 3)))
        relative = best if self.relative_step is None else np.abs(self.relative_step)
        step = relative * np.maximum(np.abs(x), 1)
        if self.absolute_step is None:
            return step
        return np.where(x + self.absolute_step == x, step, np.abs(self.absolute_step))
