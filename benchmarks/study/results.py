"""Comparisons between the methods in a finished study."""

import statistics
from collections.abc import Callable, Sequence

import numpy as np

from scg_jax import profiles
from study.records import Case, Records, Run

COSTS = {
    "nit": "iterations (NI)",
    "nfev": "function evaluations (NF)",
    "njev": "gradient evaluations (NG)",
}


class Results:
    def __init__(self, records: Records, cases: Sequence[Case]) -> None:
        self._records, self.cases = records, cases

    def runs(self, label: str) -> list[Run]:
        return [self._records[label, case] for case in self.cases]

    def solved_by(self, labels: Sequence[str], quantifier: Callable[..., bool]) -> "Results":
        """Only the cases that `any`, or `all`, of these methods solve."""
        kept = [
            case
            for case in self.cases
            if quantifier(self._records[label, case].solved for label in labels)
        ]
        return Results(self._records, kept)

    def costs(self, label: str, cost: str) -> np.ndarray:
        return np.array([getattr(run, cost) if run.solved else np.inf for run in self.runs(label)])

    def profiles(self, labels: Sequence[str], cost: str) -> profiles.Profiles:
        return profiles.compare({label: self.costs(label, cost) for label in labels})

    def mean_ratio(self, label: str, baseline: str, cost: str) -> float:
        """The geometric mean of one method's cost over another's, where both solve."""
        both = self.solved_by([label, baseline], all)
        # A start that already meets the tolerance costs no iterations.
        ours, theirs = (np.maximum(both.costs(name, cost), 1) for name in (label, baseline))
        return statistics.geometric_mean(ours / theirs) if both.cases else np.nan
