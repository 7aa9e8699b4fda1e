"""The search for one end of one interval, which asks for one point of the profile at a time.

It works with the root of the rise in f, which is nearly linear in the distance from the fit. It
walks outwards from a very short step, so each solve starts near its answer and the end that it
finds is the nearest.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from scg_jax._core.status import Status

TOLERANCE = 1e-3  # relative, in the root of the rise; the last secant step then gains more digits
NARROWEST = 1e-4  # relative width of a bracket around a jump
GROWTH = 4.0  # the most that the distance grows by, unless the profile has hardly begun to rise
LEVEL = 1e-3  # of the rise that is still needed: a profile that gains less has levelled off
MAX_FAILURES = 12
MAX_POINTS = 80


class ProfilePoint(NamedTuple):
    distance: float
    rise: float  # over the one that ends the interval
    x: np.ndarray

    @property
    def root(self) -> float:
        return math.sqrt(max(self.rise, 0))


@dataclasses.dataclass
class Walk:
    fit: np.ndarray  # flat, in float64
    index: int
    sign: int
    bound: float
    size: float  # of the variable, as far as that is known
    eps: float
    noise: float  # in the rise
    may_be_flat: bool
    end: float | None = None

    def __post_init__(self) -> None:
        self._inside = [ProfilePoint(0.0, 0.0, self.fit)]
        self._outside: list[ProfilePoint] = []  # the nearest is last
        self._failures, self._was_inside, self._is_repeated = 0, True, False
        self._reach = abs(self.bound - self.fit[self.index])
        self._far = self.size / self.eps**0.5
        if self._reach == 0:
            self.end = self.bound
        self._go_to(self.eps**0.5 * (abs(self.fit[self.index]) or self.size), predicts=False)

    @property
    def points(self) -> list[ProfilePoint]:
        return self._inside[1:] + [point for point in self._outside if point.rise < math.inf]

    def take(self, rise: float, x: np.ndarray, status: int) -> None:
        """The outcome of the solve from `start`. It sets the next `start`, or else the `end`."""
        distance, last = abs(x[self.index] - self.fit[self.index]), self._inside[-1]
        if status == Status.INFEASIBLE:
            rise = math.inf
        # The profile lies no higher than where a solve has failed.
        elif status != Status.CONVERGED and not (rise < 1 and status != Status.NONFINITE):
            self._failures += 1
            self.end = math.nan if self._failures >= MAX_FAILURES else None
            self._go_to((last.distance + self._distance) / 2, predicts=False)
            return
        point = ProfilePoint(distance, rise, x)
        was_inside, is_inside = self._was_inside, rise < 1
        self._is_repeated, self._was_inside = was_inside == is_inside, is_inside
        (self._inside if is_inside else self._outside).append(point)
        self.start = x
        if status == Status.CONVERGED and abs(point.root - 1) <= max(TOLERANCE, self.noise / 16):
            self.end = self._at(min(distance / point.root, self._reach))
        elif len(self._inside) + len(self._outside) > MAX_POINTS:
            self.end = math.nan
        elif self._outside:
            self._narrow()
        else:
            self._widen()

    def _widen(self) -> None:
        *_, before, last = self._inside
        if self._distance >= self._reach or (self._reach == math.inf and self._has_levelled()):
            self.end = self.bound
            return
        if max(abs(point.rise) for point in self._inside) < 1 / GROWTH**4:
            # To about halfway, if the root is linear.
            growth = 1 / 2 / math.sqrt(max(abs(last.rise), self.noise))
            distance = self._distance * max(growth, GROWTH)
        else:
            distance = min(_crossing(before, last), GROWTH * self._distance)
        self._go_to(min(distance, self._farthest_step()))

    def _farthest_step(self) -> float:
        """Beside 0 a profile may rise steeply, and fall again beyond a pole. So it is not leapt."""
        to_zero = -self.sign * self.fit[self.index]
        left = to_zero - self._distance
        if left > to_zero / GROWTH**3 > 0:
            return to_zero - left / GROWTH
        return self._far if self.may_be_flat and self._distance < self._far else math.inf

    def _has_levelled(self) -> bool:
        """After a rise, or so far out that rounding would soon make any profile rise."""
        last = self._inside[-1]
        earlier = [point for point in self._inside[1:] if point.distance <= last.distance / 15]
        if not earlier or last.rise - earlier[-1].rise > max(LEVEL * (1 - last.rise), self.noise):
            return False
        has_risen = earlier[-1].rise > max(LEVEL, 16 * self.noise)
        return has_risen or self._distance >= self._far

    def _narrow(self) -> None:
        low, high = self._inside[-1], self._outside[-1]
        width = high.distance - low.distance
        if width <= max(NARROWEST * high.distance, 2 * self.eps * abs(high.x[self.index])):
            self.end = self._at(low.distance if high.rise == math.inf else _crossing(low, high))
            return
        # Where one side of the bracket keeps moving, the secant on that side is the better.
        same_side = self._inside if self._was_inside else self._outside
        distance = _crossing(*same_side[-2:]) if self._is_repeated else _crossing(low, high)
        is_within = low.distance < distance < high.distance
        self._go_to(distance if is_within else low.distance + width / 2)

    def _go_to(self, distance: float, predicts: bool = True) -> None:
        self._distance = min(distance, self._reach)
        last = self._inside[-1]
        self.start = last.x.copy()
        if predicts:
            is_bracketed = self._outside and self._outside[-1].rise < math.inf
            other = self._outside[-1] if is_bracketed else self._inside[-2:][0]
            if other.distance != last.distance:
                share = (self._distance - last.distance) / (other.distance - last.distance)
                self.start += share * (other.x - last.x)
        self.start[self.index] = self._at(self._distance)

    def _at(self, distance: float) -> float:
        is_short = distance < self._reach
        return float(self.fit[self.index] + self.sign * distance) if is_short else self.bound


def _crossing(first: ProfilePoint, second: ProfilePoint) -> float:
    """The distance at which the line through their roots reaches 1; infinite if it does not."""
    run = second.distance - first.distance
    slope = (second.root - first.root) / run if run else 0
    return first.distance + (1 - first.root) / slope if 0 < slope < math.inf else math.inf
