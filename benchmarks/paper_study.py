"""Reruns the paper's experiments on Andrei's functions, and sets each claim beside the result.

Run it again with the same folder to carry on after an interruption. See docs/paper.md.
"""

import argparse
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from study import claims, configurations, figures, mu, runner
from study.records import Records
from study.results import Results

from scg_jax import problems

SIZES = (100, 1_000, 10_000)
QUICK_SIZES = (120,)  # which every function allows, so that they all share a compilation
QUICK_STRIDE = 3


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="every third function, at n = 120")
    add("--out", type=Path, default=Path("build/paper_study"), help="default: %(default)s")
    add("--add", type=Path, metavar="FILE", help="a Python file with METHODS = {label: method}")
    add("--sizes", type=int, nargs="+", metavar="N", help="default: 100 1000 10000")
    add("--problems", nargs="+", metavar="NAME", help="default: all 97")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser()
    options = parser.parse_args(arguments)
    if importlib.util.find_spec("matplotlib") is None:
        parser.error('the figures need matplotlib: pip install ".[plot]"')
    jax.config.update("jax_enable_x64", True)
    names = options.problems or problems.names()[:: QUICK_STRIDE if options.quick else 1]
    sizes = options.sizes or (QUICK_SIZES if options.quick else SIZES)
    try:
        cases = runner.cases_for(names, sizes)
        added = configurations.added_by(options.add) if options.add else []
        options.out.mkdir(parents=True, exist_ok=True)
        records = Records(options.out / "paper_study.csv")
    except (OSError, ValueError) as error:
        parser.error(str(error))

    compared = [*added, *configurations.built_in()]  # a mistake in a new method shows at once
    runner.run_missing(compared, cases, records)
    results = Results(records, cases)
    added_labels = [configuration.label for configuration in added]
    mus = {n: mu.on_arwhead(n) for n in sizes}
    figures.draw_all(results, mus, added_labels, options.out)
    report = claims.report(results, mus, added_labels)
    (options.out / "report.md").write_text(report, encoding="utf-8")
    print(f"{report}\nThe runs, the figures and this report are in {options.out}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command to carry on.")
