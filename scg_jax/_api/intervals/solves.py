"""The points of all the profiles, a batch at a time, and how far f has risen at each."""

from typing import Any, NamedTuple

import numpy as np

from scg_jax._api.intervals.entries import Entries
from scg_jax._api.multistart import multistart
from scg_jax._batch.result import BatchResult
from scg_jax._core.status import Status
from scg_jax._task.state import contents_of

NOTABLE = 0.01  # of the rise that ends an interval: a smaller change is no other point
COARSE = 0.02  # of that rise: noise in f from which its slopes are better
VISIBLE = 2e-3  # and an error that shows f to be that noisy
SMOOTH = 0.05  # relative: how far the midpoint rule may be from Gauss's, for that to be believed

_NODES, _WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class Solved(NamedTuple):
    rises: np.ndarray  # over the one that ends an interval
    rows: np.ndarray
    statuses: np.ndarray
    feasible: np.ndarray


class Solves:
    """Each start holds one more variable, at `indices`, but for the last, which repeats the fit."""

    def __init__(
        self, call: tuple[Any, Any, dict[str, Any]], entries: Entries, held: Any, indices: list[int]
    ) -> None:
        self._call, self._entries = call, entries
        self._held = np.tile(held, (len(indices) + 1, 1))
        self._masks, self._only_evaluates = self._held.copy(), np.sum(~held) == 1
        self._masks[np.arange(len(indices)), indices] = True
        self._is_coarse: bool | None = None

    def take(self, starts: np.ndarray, lowest: float, rise: float, noise: float) -> Solved:
        """`lowest` is f at the fit, and `noise` its rounding over `rise`."""
        batch = self._evaluate(starts) if self._only_evaluates else self._run(starts, self._masks)
        values, statuses = np.asarray(batch.fun, float), np.array(batch.status)
        rises, rows = (values - lowest) / rise, self._entries.rows_of(batch.x)
        if not rises[-1] <= max(NOTABLE, 4 * noise):
            raise ValueError(
                f"fun is {values[-1]:.8g} at result.x, but result.fun is {lowest:.8g}. Pass the "
                "objective, args and options of that fit."
            )
        standing, feasible = contents_of(batch.state).rows, np.isfinite(values)
        feasible &= True if standing is None else np.asarray(standing.is_feasible)
        if self._only_evaluates:
            statuses = np.where(feasible, Status.CONVERGED, Status.INFEASIBLE)
        # Only a feasible point says anything of the profile.
        is_void = ~np.isfinite(values) | (~feasible & (statuses != Status.INFEASIBLE))
        if self._is_coarse is not False:
            rises, is_lost = self._mended(rises, starts[-1], rows, rise, noise)
            is_void, feasible = is_void | (is_lost & feasible), feasible & ~is_lost
        return Solved(rises, rows, np.where(is_void, Status.NONFINITE, statuses), feasible)

    def _mended(
        self, rises: np.ndarray, fit: np.ndarray, rows: np.ndarray, rise: float, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A long sum in float32 is too coarse to show a rise, but its slopes can be integrated.

        Also returns where neither will do. The first steps are short, and show if there is a need.
        """
        steps = np.where(np.isfinite(rows), rows - fit, 0)
        gradients = (self._entries.rows_of(self._evaluate(fit + t * steps).jac) for t in _NODES)
        with np.errstate(invalid="ignore"):
            slopes = np.stack([np.sum(gradient * steps, axis=1) for gradient in gradients]) / rise
            integral = _WEIGHTS @ slopes
            is_smooth = np.abs(integral - slopes[1]) <= SMOOTH * np.abs(integral) + VISIBLE
            differs = np.abs(integral - rises) > VISIBLE * np.maximum(np.abs(integral), 1)
        if self._is_coarse is None:
            self._is_coarse = bool(noise > COARSE or np.any(differs & is_smooth))
        if not self._is_coarse:
            return rises, np.zeros(len(rises), bool)
        is_lost = ~is_smooth & (noise > 1) & (rises < 1 + noise)
        return np.where(is_smooth & np.isfinite(rises), integral, rises), is_lost

    def _evaluate(self, rows: np.ndarray) -> BatchResult:
        return self._run(rows, self._held, maxiter=0)

    def _run(self, rows: np.ndarray, masks: np.ndarray, **limits: Any) -> BatchResult:
        (fun, args, options), entries = self._call, self._entries
        fixed = entries.to_fixed(masks)
        return multistart(fun, entries.to_x(rows), args, fixed=fixed, **options | limits)
