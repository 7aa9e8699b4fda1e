"""Draws the table of wall times in docs/benchmarks.md as docs/figures/speed.png.

Usage: python benchmarks/speed_figure.py
"""

from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"


def wall_time_table() -> list[list[str]]:
    section = (DOCS / "benchmarks.md").read_text().split("## Wall time")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def main() -> None:
    titles, *rows = wall_time_table()
    figure, ax = plt.subplots(figsize=(8.5, 3.6), layout="constrained")
    for column, marker in zip(range(3, len(titles) - 1), "osD^vPX", strict=True):
        solved = [(float(row[column]), at) for at, row in enumerate(rows) if row[column] != "fails"]
        ax.scatter(*zip(*solved, strict=True), marker=marker, label=titles[column], zorder=3)
    ax.axvline(1, color="black", label="scg_jax")
    ax.set_xscale("log")
    ax.set_xticks([0.5, 1, 2, 5, 10, 100, 1000], ["0.5", "1", "2", "5", "10", "100", "1,000"])
    ax.set_yticks(range(len(rows)), [f"{row[0]}, n = {row[1]}" for row in rows])
    ax.invert_yaxis()
    ax.grid(color="0.9")
    ax.set_xlabel("A peer's time over that of scg_jax: right of the line, scg_jax is faster")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(DOCS / "figures/speed.png", dpi=110)


if __name__ == "__main__":
    main()
