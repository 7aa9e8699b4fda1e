"""Dolan and Moré's performance profiles, for comparing methods over a set of problems."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Profiles", "compare"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profiles:
    """What `compare` returns. Every share is of all the problems, even those that none solved.

    Attributes:
        ratios: For each method, its cost on each problem over the least cost there. NaN marks a
            failure, and infinity a positive cost where another method's was zero.
    """

    ratios: dict[str, np.ndarray]

    def within(self, factor: ArrayLike) -> dict[str, Any]:
        """The share that each method solves within `factor` times the least cost."""
        limit = np.asarray(factor, float)[..., np.newaxis]
        shares = {name: np.mean(ratios <= limit, axis=-1) for name, ratios in self.ratios.items()}
        return {name: share if share.ndim else float(share) for name, share in shares.items()}

    @property
    def wins(self) -> dict[str, float]:
        """The share on which each method is cheapest. A tie is a win for all who are tied."""
        return self.within(1)

    @property
    def solved(self) -> dict[str, float]:
        """The share that each method solves at any cost."""
        return self.within(np.inf)

    def __repr__(self) -> str:
        width = max(len(str(name)) for name in self.ratios)
        columns = {"wins": self.wins, "within 2": self.within(2), "solved": self.solved}
        lines = [" " * width + "".join(f"{title:>10}" for title in columns)]
        for name in self.ratios:
            shares = "".join(f"{column[name]:10.1%}" for column in columns.values())
            lines.append(f"{name!s:{width}}{shares}")
        return "\n".join(lines)


def compare(costs: Mapping[str, ArrayLike]) -> Profiles:
    """The performance profiles of some methods.

    Args:
        costs: For each method, its cost on each problem, such as iterations or seconds, with
            the problems in one order. A failure is infinity, NaN or None.

    Example:
        >>> import scg_jax
        >>> scg_jax.profiles.compare({"a": [10, 20, 30, None], "b": [10, 50, 15, None]}).wins
        {'a': 0.5, 'b': 0.5}
    """
    table = _as_table(costs)
    solved = np.isfinite(table)
    least = np.min(table, axis=0, where=solved, initial=np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(table == least, 1, table / least)
    return Profiles(dict(zip(costs, np.where(solved, ratios, np.nan), strict=True)))


def _as_table(costs: Mapping[str, ArrayLike]) -> np.ndarray:
    if not isinstance(costs, Mapping):
        raise TypeError(f"costs must be a dict from method to costs, got {type(costs).__name__}.")
    rows = {name: np.asarray(row, float) for name, row in costs.items()}
    shapes = {name: row.shape for name, row in rows.items()}
    if len(set(shapes.values())) != 1 or any(r.ndim != 1 or not r.size for r in rows.values()):
        raise ValueError(f"Every method needs one cost for each problem, got shapes {shapes}.")
    for name, row in rows.items():
        if (row < 0).any():
            raise ValueError(f"costs[{name!r}] has a negative entry. Mark a failure with infinity.")
    return np.abs(list(rows.values()))  # -0.0 would give negative ratios
