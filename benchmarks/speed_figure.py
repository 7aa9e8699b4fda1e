"""Draws the tables of first answers and wall times in docs/benchmarks.md as docs/figures/speed.png.

Usage: python benchmarks/speed_figure.py
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"
PEERS = (
    "optax.lbfgs",
    "optimistix LBFGS",
    "optimistix CG",
    "jaxopt CG",
    "SciPy CG",
    "L-BFGS-B",
    "CG_DESCENT",
)
STYLES = {name: ("osD^vPX"[at], f"C{at}") for at, name in enumerate(PEERS)} | {
    "scg_jax": ("*", "black")
}


def first_table_under(heading: str) -> list[list[str]]:
    section = (DOCS / "benchmarks.md").read_text().split(f"## {heading}")[1]
    table = next(part for part in section.split("\n\n") if part.startswith("| "))
    lines = [line for line in table.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in lines]


def draw(ax: Any, titles: list[str], rows: list[list[str]], columns: range) -> None:
    for column in columns:
        cells = [(row[column].removesuffix(" s"), at) for at, row in enumerate(rows)]
        solved = [(float(cell), at) for cell, at in cells if cell not in ("", "fails")]
        marker, colour = STYLES[titles[column]]
        ax.scatter(
            *zip(*solved, strict=True), marker=marker, c=colour, label=titles[column], zorder=3
        )
    ax.invert_yaxis()
    ax.grid(color="0.9")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def main() -> None:
    figure, (first, later) = plt.subplots(2, figsize=(8.5, 7.2), layout="constrained")
    titles, *rows = first_table_under("The first answer")
    draw(first, titles, rows, range(1, len(titles) - 1))
    first.set_yticks(range(len(rows)), [row[0] for row in rows])
    first.set_xlim(left=0)
    first.set(title="The first answer", xlabel="Seconds in a new process, compilation included")

    titles, *rows = first_table_under("Wall time")
    later.axvline(1, color="black", label="scg_jax")
    draw(later, titles, rows, range(3, len(titles) - 1))
    later.set_xscale("log")
    later.set_xticks([0.5, 1, 2, 5, 10, 100, 1000], ["0.5", "1", "2", "5", "10", "100", "1,000"])
    later.set_yticks(range(len(rows)), [f"{row[0]}, n = {row[1]}" for row in rows])
    later.set(
        title="Once compiled", xlabel="A peer's time over ours: right of the line, we are faster"
    )
    figure.savefig(DOCS / "figures/speed.png", dpi=110)


if __name__ == "__main__":
    main()
