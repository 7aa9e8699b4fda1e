"""The tables that set the paper's claims beside the measurements."""

import collections
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from study import mu
from study.configurations import built_in
from study.experiments import M1, Experiment, experiments
from study.results import COSTS, Results

EARLY_ITERATIONS = 10


def report(results: Results, mus: Mapping[int, np.ndarray], added: Sequence[str]) -> str:
    sections = {
        "mu on ARWHEAD": mu_table(mus),
        **{item.title: wins_table(results, item) for item in experiments(added)},
        "How the runs ended": endings_table(results, [*added, *(c.label for c in built_in())]),
    }
    legend = (
        f"{len(results.cases)} problems. Triples are by iterations / function evaluations / "
        "gradient evaluations.\nA tie is a win for all who are tied.\n"
    )
    return "\n".join([legend, *(f"## {title}\n\n{table}" for title, table in sections.items())])


def mu_table(mus: Mapping[int, np.ndarray]) -> str:
    def row(source: str, values: np.ndarray) -> list[object]:
        early = values[:EARLY_ITERATIONS]
        extremes = values.min(initial=0), values.max(initial=0)
        return [source, f"{np.sum(early < 0)} of {len(early)}", *(f"{e:.2g}" for e in extremes)]

    rows = [row("The paper", mu.IN_THE_PAPER), *(row(f"n = {n}", mus[n]) for n in mus)]
    return _table(["Source", f"Negative in the first {EARLY_ITERATIONS}", "Least", "Most"], rows)


def wins_table(results: Results, experiment: Experiment) -> str:
    labels = list(experiment.claims)
    solvable = results.solved_by(labels, any)
    columns = {
        "Method": labels,
        "Paper's wins, %": list(experiment.claims.values()),
        f"Wins, % of all {len(results.cases)}": _wins(results, labels),
        f"% of the {len(solvable.cases)} that any solves": _wins(solvable, labels),
        "Solved": [sum(run.solved for run in results.runs(label)) for label in labels],
    }
    shown = {title: cells for title, cells in columns.items() if any(c != "" for c in cells)}
    return _table(list(shown), zip(*shown.values(), strict=True))


def endings_table(results: Results, labels: Sequence[str]) -> str:
    endings = {
        label: collections.Counter(
            "Solved" if run.solved else f"`{run.status}`" for run in results.runs(label)
        )
        for label in labels
    }
    kinds = [kind for kind, _ in sum(endings.values(), collections.Counter()).most_common()]
    rows = [
        [
            label,
            *(endings[label][kind] for kind in kinds),
            " / ".join(f"{results.mean_ratio(label, M1, cost):.2f}" for cost in COSTS),
        ]
        for label in labels
    ]
    return _table(["Method", *kinds, "Cost over M1's, where both solve"], rows)


def _wins(results: Results, labels: Sequence[str]) -> list[str]:
    if not results.cases:
        return ["-"] * len(labels)
    wins = [results.profiles(labels, cost).wins for cost in COSTS]
    return [" / ".join(f"{100 * shares[label]:.0f}" for shares in wins) for label in labels]


def _table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown, padded so that it also reads well in a terminal."""
    cells = [[str(cell) for cell in row] for row in (titles, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in cells)
