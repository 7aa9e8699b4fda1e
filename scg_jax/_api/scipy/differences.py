"""Gradients by finite differences.

They are of second order: the error of a forward difference is often as large as SciPy's default
tolerance, and would then decide `success`.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

LONGEST_STEP = 1e-3  # relative; a large f asks for a long step, to stand clear of its rounding
RUNG, RUNGS = 16, 10  # each shorter step that is tried is this much shorter; and how many are
AGREEMENT = 0.1  # relative: two steps that agree this well are both short enough to show a slope
RECHECK = 100  # times the second difference at a variable's last check


class Estimate(NamedTuple):
    gradient: np.ndarray
    error: float  # what rounding the values may have done to it
    values: np.ndarray


class _Stencil(NamedTuple):
    slope: np.ndarray
    second_difference: np.ndarray  # the size of the second difference
    reach: np.ndarray  # to the nearer point; inf where a variable was not moved
    values: np.ndarray


@dataclasses.dataclass
class Differences:
    absolute_step: Any
    relative_step: Any
    map: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    gtol: float

    def __post_init__(self) -> None:
        self._shortening = np.ones(self.lower.shape)  # for variables whose unit is far below 1
        self._checked_second = np.zeros(self.lower.shape)
        self._first_value = 0.0

    def gradient(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float, dtype: np.dtype
    ) -> Estimate:
        """`dtype` is that of the function's values."""
        eps = float(np.finfo(dtype).eps)
        step = self._step(x, value, eps) * self._shortening
        self._first_value = self._first_value or abs(value)

        def stencil(shortening: Any, wanted: Any) -> _Stencil:
            return self._stencil(fun, x, value, step * shortening, wanted)

        found = stencil(1, True)
        allowed = eps**0.5 * max(self._first_value, abs(value))
        doubtful = ~(found.second_difference <= np.fmax(allowed, RECHECK * self._checked_second))
        if self.absolute_step is None and self.relative_step is None and doubtful.any():
            found, shortening = _shorten(stencil, found, doubtful, self.gtol / 10)
            self._shortening *= shortening
            self._checked_second = np.where(doubtful, found.second_difference, self._checked_second)
        return Estimate(found.slope, eps * abs(value) / found.reach.min() / 2, found.values)

    def jacobian(
        self, fun: Callable[..., np.ndarray], x: np.ndarray, values: np.ndarray, dtype: np.dtype
    ) -> np.ndarray:
        """Of a function with many values, by the steps that have suited the objective."""
        points = self._neighbours(
            x, self._step(x, 1, float(np.finfo(dtype).eps)) * self._shortening
        )
        jacobian = np.zeros((values.size, x.size))
        for index in np.flatnonzero((points[0] != x) & (points[0] != points[1])):
            is_own = np.arange(x.size) == index
            rises = [fun(np.where(is_own, point, x)) - values for point in points]
            jacobian[:, index] = _slope(rises, *(points[:, index] - x[index]))
        return jacobian

    def _stencil(
        self, fun: Callable[..., float], x: np.ndarray, value: float, step: np.ndarray, wanted: Any
    ) -> _Stencil:
        near, far = self._neighbours(x, step)
        a, b = near - x, far - x
        moved = wanted & (a != 0) & (a != b)

        def points() -> Iterator[np.ndarray]:
            for entries in (near, far):
                for index in np.flatnonzero(moved):
                    point = x.copy()
                    point[index] = entries[index]
                    yield point

        values, rises = np.fromiter(self.map(fun, points()), float), np.zeros((2, x.size))
        with np.errstate(all="ignore"):  # the solver backs away from what is not finite
            rises[:, moved] = values.reshape(2, -1) - value
            slope = _slope(rises, a, b)
            second_difference = abs(rises[0] - slope * a)
        slope, second_difference = np.where(moved, [slope, second_difference], 0)
        return _Stencil(slope, second_difference, np.where(moved, abs(a), np.inf), values)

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


def _slope(rises: Any, a: Any, b: Any) -> np.ndarray:
    """At 0, of the parabola that rises by these at a and at b."""
    return (rises[0] * (b / a) - rises[1] * (a / b)) / (b - a)


def _shorten(
    stencil: Callable[[Any, Any], _Stencil], first: _Stencil, wanted: np.ndarray, tolerance: float
) -> tuple[_Stencil, np.ndarray]:
    """For each wanted variable, the step whose slope the next shorter step confirms best."""
    best, last, values = np.array(first[:3]), first, [first.values]
    shortening, least_gap = np.ones(wanted.shape), np.full(wanted.shape, np.inf)
    for rung in range(RUNGS):
        shorter = stencil(float(RUNG) ** -(rung + 1), wanted)
        values.append(shorter.values)
        with np.errstate(all="ignore"):
            difference = abs(shorter.slope - last.slope)
            gap = difference / (abs(shorter.slope) + abs(last.slope) + tolerance)
        is_lost = (shorter.slope == 0) & (shorter.second_difference == 0)  # in rounding
        better = wanted & ~is_lost & (gap < np.fmin(least_gap, AGREEMENT))
        best = np.where(better, last[:3], best)
        shortening = np.where(better, float(RUNG) ** -rung, shortening)
        least_gap = np.where(better, gap, least_gap)
        wanted = wanted & ~is_lost & np.where(better, difference > tolerance, np.isinf(least_gap))
        if not wanted.any():
            break
        last = shorter
    return _Stencil(best[0], best[1], best[2], np.concatenate(values)), shortening
