"""Robustness on CUTEst, in float64.

A problem is solved if the (projected) gradient has max|g| <= 1e-6 at the answer, checked outside
the solver, within 10,000 gradients. A product with the Hessian counts as a gradient.
Usage: python benchmarks/cutest.py {default | memory | plain | bounds} [NAME ...]
"""

import argparse
import collections
import importlib
import importlib.machinery
import importlib.util
import statistics
import sys
from collections.abc import Callable
from functools import partial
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


def stub_package(*names: str) -> None:
    """So that a part of sif2jax can be imported without the rest, which takes minutes."""
    (root,) = importlib.util.find_spec("sif2jax").submodule_search_locations
    for name in names:
        spec = importlib.machinery.ModuleSpec(name, loader=None, is_package=True)
        spec.submodule_search_locations = [str(Path(root).parent.joinpath(*name.split(".")))]
        sys.modules[name] = importlib.util.module_from_spec(spec)


def load_problems(kind: str) -> dict[str, Any]:
    stub_package("sif2jax", "sif2jax.cutest")
    module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    return {problem.name: problem for problem in getattr(module, f"{kind}_minimisation_problems")}


def judge(fun: peers.Objective, x: Any, bounds: Any, nfev: int, njev: int) -> Run:
    norm, value = jax.jit(lambda x: (peers.gradient_norm(fun, x, (), bounds), fun(x)))(x)
    return Run(bool(norm <= peers.GTOL) and njev <= MAX_GRADIENTS, nfev, njev, float(value))


def run_scg(fun: peers.Objective, x0: jax.Array, bounds: Any, **parameters: Any) -> Run:
    result = scg_jax.minimize(
        fun,
        x0,
        method=scg_jax.SCG(**parameters),
        gtol=peers.GTOL,
        bounds=bounds,
        stop=lambda state: state.njev + state.nhev > MAX_GRADIENTS,
    )
    return judge(
        fun, result.x, bounds, int(result.nfev + result.nhev), int(result.njev + result.nhev)
    )


def run_peer(prepare: Callable[..., Any], fun: peers.Objective, x0: jax.Array, bounds: Any) -> Run:
    counts: collections.Counter[bool] = collections.Counter()

    def tally(has_gradient: bool) -> None:
        counts[has_gradient] += 1
        if counts[True] > MAX_GRADIENTS:
            raise _OverBudget

    try:
        x = prepare(fun, tally=tally, **({"bounds": bounds} if bounds else {}))(x0, ())
    except _OverBudget:
        return Run(False, counts.total(), counts[True], float("nan"))
    return judge(fun, x, bounds, counts.total(), counts[True])


# The last solver of each contest is the one that the others are measured against.
CONTESTS: dict[str, dict[str, Callable[..., Run]]] = {
    "default": {
        "SCG()": run_scg,
        "CG_DESCENT, memory 11": partial(run_peer, partial(peers.cg_descent, memory=11)),
    },
    "memory": {
        "SCG(memory=10)": partial(run_scg, memory=10),
        "CG_DESCENT, memory 11": partial(run_peer, partial(peers.cg_descent, memory=11)),
    },
    "plain": {
        "SCG(rescale=False)": partial(run_scg, rescale=False),
        "CG_DESCENT, memory 0": partial(run_peer, partial(peers.cg_descent, memory=0)),
    },
    "bounds": {
        "SCG()": run_scg,
        "L-BFGS-B": partial(run_peer, peers.lbfgsb(10)),
    },
}


def summarise(solvers: list[str], runs: dict[str, list[Run]]) -> None:
    measure.print_header(
        "Solver", f"Solved, of {len(runs)}", "Gradients", "All evaluations",
        "Solved by it and not the last", "By the last and not it",
    )  # fmt: skip
    for index, solver in enumerate(solvers):
        pairs = {name: (row[index], row[-1]) for name, row in runs.items()}
        both = [(ours, last) for ours, last in pairs.values() if ours.solved and last.solved]
        means = [
            statistics.geometric_mean(getattr(a, count) / getattr(b, count) for a, b in both)
            for count in ("njev", "nfev")
        ]
        alone = [
            ", ".join(name for name, pair in pairs.items() if pair[i].solved > pair[1 - i].solved)
            for i in (0, 1)
        ]
        solved = sum(ours.solved for ours, _ in pairs.values())
        measure.print_row([solver, solved, *(f"{mean:.2f}" for mean in means), *alone])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contest", choices=CONTESTS)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    kind = "bounded" if arguments.contest == "bounds" else "unconstrained"
    problems, solvers = load_problems(kind), CONTESTS[arguments.contest]
    names = arguments.names or Path(__file__).with_name(f"cutest_{kind}.txt").read_text().split()
    measure.print_machine()
    measure.print_header("Problem", "n", *(f"{solver}: njev / nfev, f" for solver in solvers))
    runs = {}
    for name in names:
        problem = problems[name]
        x0 = jnp.asarray(problem.y0, float)
        bounds = tuple(problem.bounds) if kind == "bounded" else None

        def fun(x: jax.Array, problem: Any = problem) -> jax.Array:
            return problem.objective(x, problem.args)

        runs[name] = [run(fun, x0, bounds) for run in solvers.values()]
        measure.print_row([name, x0.size, *(f"{run}, {run.fun:.4g}" for run in runs[name])])
    summarise(list(solvers), runs)


if __name__ == "__main__":
    main()
