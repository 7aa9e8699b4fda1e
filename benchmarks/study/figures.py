"""The paper's figures, and the same for the controls."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scg_jax import plot
from study import mu
from study.experiments import Experiment, experiments
from study.results import COSTS, Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RATIO = 8
DOTS_PER_INCH = 80


def draw_all(
    results: Results, mus: Mapping[int, np.ndarray], added: Sequence[str], folder: Path
) -> None:
    mu_figure(mus).savefig(folder / "mu.png")
    for experiment in experiments(added):
        profile_figure(results, experiment).savefig(folder / f"{experiment.name}.png")


def profile_figure(results: Results, experiment: Experiment) -> "Figure":
    figure, axes = _row_of_axes(experiment.title, len(COSTS))
    for ax, (cost, title) in zip(axes, COSTS.items(), strict=True):
        plot.profiles(results.profiles(list(experiment.claims), cost), max_ratio=MAX_RATIO, ax=ax)
        ax.set_title(title)
        ax.label_outer()
    return figure


def mu_figure(mus: Mapping[int, np.ndarray]) -> "Figure":
    series = {"the paper's table": mu.IN_THE_PAPER} | {f"n = {n}": mus[n] for n in mus}
    figure, axes = _row_of_axes("The sign and size of mu on ARWHEAD", len(series))
    for ax, (title, values) in zip(axes, series.items(), strict=True):
        iterations = np.arange(1, len(values) + 1)
        ax.semilogy(iterations, np.where(values == 0, np.nan, np.abs(values)), color="0.8")
        for name, chosen, style in (("mu < 0", values < 0, "vC0"), ("mu > 0", values > 0, "^C1")):
            ax.plot(iterations[chosen], np.abs(values[chosen]), style, label=name)
        ax.set(title=title, xlabel="iteration", ylabel="|mu|")
        ax.locator_params(axis="x", integer=True)
        ax.label_outer()
    axes[0].legend()
    return figure


def _row_of_axes(title: str, count: int) -> tuple["Figure", Any]:
    from matplotlib.figure import Figure  # after paper_study.py has checked that it is there

    figure = Figure(figsize=(11, 3.6), dpi=DOTS_PER_INCH, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, count, sharey=True)
