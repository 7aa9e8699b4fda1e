"""Robustness on CUTEst beside CG_DESCENT with memory 0, in float64.

A problem is solved if max|g| <= 1e-6 at the answer, checked outside the solver, within 10,000
gradients. Usage: python benchmarks/cutest.py [NAME ...]
"""

import collections
import importlib
import importlib.machinery
import importlib.util
import statistics
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import measure
import peers

import scg_jax

MAX_GRADIENTS = 10_000


class Run(NamedTuple):
    solved: bool
    nfev: int
    njev: int
    fun: float

    def __str__(self) -> str:
        return f"{self.njev} / {self.nfev}" if self.solved else "fails"


class _OverBudget(Exception):
    pass


def load_problems() -> dict[str, Any]:
    """Import sif2jax's unconstrained problems without its constrained ones, which take minutes."""
    (root,) = importlib.util.find_spec("sif2jax").submodule_search_locations
    for name in ("sif2jax", "sif2jax.cutest"):
        spec = importlib.machinery.ModuleSpec(name, loader=None, is_package=True)
        spec.submodule_search_locations = [str(Path(root).parent.joinpath(*name.split(".")))]
        sys.modules[name] = importlib.util.module_from_spec(spec)
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    return {problem.name: problem for problem in module.unconstrained_minimisation_problems}


def judge(fun: peers.Objective, x: Any, nfev: int, njev: int) -> Run:
    stationary = bool(jax.jit(lambda x: peers.gradient_norm(fun, x, ()))(x) <= peers.GTOL)
    return Run(stationary and njev <= MAX_GRADIENTS, nfev, njev, float(jax.jit(fun)(x)))


def run_scg(fun: peers.Objective, x0: jax.Array) -> Run:
    result = scg_jax.minimize(fun, x0, gtol=peers.GTOL, stop=lambda s: s.njev > MAX_GRADIENTS)
    return judge(fun, result.x, int(result.nfev), int(result.njev))


def run_cg_descent(fun: peers.Objective, x0: jax.Array) -> Run:
    counts: collections.Counter[bool] = collections.Counter()

    def tally(has_gradient: bool) -> None:
        counts[has_gradient] += 1
        if counts[True] > MAX_GRADIENTS:
            raise _OverBudget

    try:
        x = peers.cg_descent(fun, memory=0, tally=tally)(x0, ())
    except _OverBudget:
        return Run(False, counts.total(), counts[True], float("nan"))
    return judge(fun, x, counts.total(), counts[True])


def summarise(runs: dict[str, tuple[Run, Run]]) -> None:
    both = [pair for pair in runs.values() if pair[0].solved and pair[1].solved]
    measure.print_header("", "scg_jax", "CG_DESCENT")
    measure.print_row(
        [
            f"Solved, of {len(runs)}",
            *(sum(pair[i].solved for pair in runs.values()) for i in (0, 1)),
        ]
    )
    for title, count in (("Gradients", "njev"), ("All evaluations", "nfev")):
        ratios = [getattr(ours, count) / getattr(theirs, count) for ours, theirs in both]
        mean = statistics.geometric_mean(ratios)
        measure.print_row([f"{title}, over the {len(both)} that both solve", f"{mean:.2f}", 1])
    alone = [
        ", ".join(name for name, pair in runs.items() if pair[i].solved and not pair[1 - i].solved)
        for i in (0, 1)
    ]
    measure.print_row(["Solved by it alone", *alone])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problems = load_problems()
    names = sys.argv[1:] or Path(__file__).with_name("cutest_problems.txt").read_text().split()
    measure.print_machine()
    measure.print_header("Problem", "n", "scg_jax njev / nfev", "f", "CG_DESCENT njev / nfev", "f")
    runs = {}
    for name in names:
        problem = problems[name]
        x0 = jnp.asarray(problem.y0, float)

        def fun(x: jax.Array, problem: Any = problem) -> jax.Array:
            return problem.objective(x, problem.args)

        ours, theirs = runs[name] = run_scg(fun, x0), run_cg_descent(fun, x0)
        measure.print_row([name, x0.size, ours, f"{ours.fun:.4g}", theirs, f"{theirs.fun:.4g}"])
    summarise(runs)


if __name__ == "__main__":
    main()
