"""The wait for a first answer, compilation included, each in a process of its own.

The clock starts once the libraries are imported and the data is on the device. Peers stop at the
problem's gtol, which is checked outside. scg_jax is given it only where the row says so, and
otherwise goes on until it has shown that it is at a minimum.
Usage: python benchmarks/first_answer.py [part of a case's name ...]
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import measure
import numpy as np
import optimistix
import peers
import workloads
from jax.flatten_util import ravel_pytree

import scg_jax

ROUNDS = 3


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: Any
    args: tuple[Any, ...]
    gtol: float
    maxiter: int = peers.MAXITER


def regression(columns: int = 20) -> Problem:
    return Problem(*workloads.logistic_regression(500, columns)[1:], gtol=1e-4)


def edited_regression() -> Problem:
    def loss(weights: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        misses = jnp.maximum(1 - labels * (features @ weights), 0)
        return jnp.mean(misses**2) + 1e-3 * jnp.sum(jnp.sqrt(1 + weights**2))

    return regression()._replace(fun=loss)


def network() -> Problem:
    """Every solver takes 200 iterations, as a whole training would hide the wait."""
    return Problem(*workloads.physics_informed(20)[1:], gtol=0.0, maxiter=200)


def ode_fit() -> Problem:
    """The rates of Lotka and Volterra's equations."""
    times = jnp.linspace(0, 8, 30)

    def field(_: Any, y: jax.Array, k: jax.Array) -> jax.Array:
        return jnp.stack([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])

    def path(rates: jax.Array) -> jax.Array:
        term, at = diffrax.ODETerm(field), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 8, 0.1, jnp.ones(2), rates, saveat=at
        ).ys

    def misfit(rates: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.mean((path(rates) - seen) ** 2)

    truth = np.array([1.0, 0.6, 0.9, 0.5])
    seen = workloads.lotka_volterra(truth, np.asarray(times))
    return Problem(misfit, jnp.asarray(1.1 * truth), (jnp.asarray(seen),), gtol=1e-3)


def many_leaves(count: int, as_tree: bool) -> Problem:
    """A regression on `count` groups of four features."""
    fun, x0, args, gtol, _ = regression(4 * count)
    if not as_tree:
        return Problem(fun, x0, args, gtol)
    tree = {f"group {k:04}": jax.device_put(np.zeros(4, x0.dtype)) for k in range(count)}
    return Problem(lambda x, *a: fun(jnp.concatenate(jax.tree.leaves(x)), *a), tree, args, gtol)


def ours(problem: Problem, has_gtol: bool = False, jit: bool = False, **options: Any) -> Any:
    def solve(x0: Any, args: tuple[Any, ...]) -> Any:
        gtol = problem.gtol if has_gtol else None
        found = scg_jax.minimize(
            problem.fun, x0, args, gtol=gtol, maxiter=problem.maxiter, **options
        )
        return found.x, found.hess_inv

    return (jax.jit(solve) if jit else solve)(problem.x0, problem.args)


def peer(prepare: Callable[..., peers.Solve], problem: Problem) -> Any:
    peers.GTOL = problem.gtol
    return prepare(problem.fun, maxiter=problem.maxiter)(problem.x0, problem.args), None


def by_scipy(problem: Problem) -> Any:
    flat, to_tree = ravel_pytree(problem.x0)
    on_flat = problem._replace(fun=lambda x, *args: problem.fun(to_tree(x), *args), x0=flat)
    return to_tree(peer(peers.lbfgsb(10), on_flat)[0].astype(flat.dtype)), None


def one_gradient(problem: Problem) -> Any:
    return None, jax.jit(jax.value_and_grad(problem.fun))(problem.x0, *problem.args)


def hypergradient(minimiser: Callable[..., jax.Array], problem: Problem) -> Any:
    """Of the loss on the second half of the data, in the penalty that the first is fitted with."""

    def held_out_loss(penalty: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        def training(x: jax.Array, penalty: jax.Array) -> jax.Array:
            return problem.fun(x, features[:250], labels[:250]) + penalty * jnp.sum(x**2)

        return problem.fun(minimiser(training, problem.x0, penalty), features[250:], labels[250:])

    return None, jax.jit(jax.grad(held_out_loss))(0.01, *problem.args)


def by_optimistix(fun: Callable[..., jax.Array], x0: jax.Array, penalty: jax.Array) -> jax.Array:
    solver = optimistix.LBFGS(1e-5, 1e-5)
    return optimistix.minimise(fun, solver, x0, penalty, max_steps=1000, throw=False).value


Solver = Callable[[Problem], Any]
PEERS: dict[str, Solver] = {
    "optax.lbfgs": partial(peer, peers.optax_lbfgs),
    "optimistix LBFGS": partial(peer, peers.optimistix_lbfgs),
    "L-BFGS-B": by_scipy,
}


class Case(NamedTuple):
    problem: Callable[[], Problem]
    ours: Solver = ours
    rivals: dict[str, Solver] = PEERS
    before: Callable[[], Problem] | None = None  # solved first, and not timed


CASES = {
    "regression, n = 20": Case(regression),
    "regression, with gtol": Case(regression, partial(ours, has_gtol=True)),
    "regression, under jit": Case(regression, partial(ours, jit=True)),
    "regression, edited": Case(edited_regression, before=regression),
    "regression, n = 2,000": Case(partial(regression, 2000)),
    "network, n = 481": Case(network),
    "network, under jit": Case(network, partial(ours, jit=True)),
    "diffrax fit": Case(ode_fit),
    "diffrax fit, with hess_inv": Case(ode_fit, partial(ours, hess_inv=True)),
    "hyper-gradient": Case(
        regression,
        partial(hypergradient, lambda *inputs: scg_jax.minimize(*inputs).x),
        {"optimistix LBFGS": partial(hypergradient, by_optimistix)},
    ),
    "100 leaves": Case(
        partial(many_leaves, 100, True),
        rivals={
            "one array": lambda _: ours(many_leaves(100, False)),
            "the objective alone": one_gradient,
        },
    ),
}


def time_here(name: str, solver: str) -> float:
    case = CASES[name]
    solve, problem = case.rivals.get(solver, case.ours), case.problem()
    if case.before is not None:
        jax.block_until_ready(solve(case.before()))
    began = time.perf_counter()
    x, _ = jax.block_until_ready(solve(problem))
    taken = time.perf_counter() - began
    if x is None or not problem.gtol or solver == "one array":
        return taken
    gradient = ravel_pytree(jax.jit(jax.grad(problem.fun))(x, *problem.args))[0]
    return taken if np.max(np.abs(gradient)) <= problem.gtol else np.nan


def time_in_new_process(name: str, solver: str) -> float:
    command = [sys.executable, __file__, "--here", name, solver]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def one_round(names: list[str]) -> dict[str, dict[str, float]]:
    """Cases that differ only in scg_jax's options share the times of the others."""
    known: dict[Any, float] = {}
    found = {}
    for name in names:
        case, found[name] = CASES[name], {"scg_jax": time_in_new_process(name, "scg_jax")}
        for rival, solve in case.rivals.items():
            key = (case.problem, case.before, solve)
            found[name][rival] = known[key] = known.get(key) or time_in_new_process(name, rival)
    return found


def tabulate(parts: list[str]) -> None:
    """Each time is the median of the rounds, and the ratio is to the first of the others."""
    names = [name for name in CASES if not parts or any(part in name for part in parts)]
    rounds = [one_round(names) for _ in range(ROUNDS)]
    times = {
        name: {solver: np.median([found[name][solver] for found in rounds]) for solver in solvers}
        for name, solvers in rounds[0].items()
    }
    leaves = times.pop("100 leaves", None)
    measure.print_header("Case", "scg_jax", *PEERS, "Ratio")
    for name, row in times.items():
        own, first, *_ = row.values()
        cells = [_as_text(row[solver]) if solver in row else "" for solver in ("scg_jax", *PEERS)]
        measure.print_row([name, *cells, f"**{own / first:.2f}**"])
    if leaves is not None:
        measure.print_header("100 leaves", *list(leaves)[1:], "Beyond that, over one array")
        own, one_array, objective = leaves.values()
        measure.print_row(
            [*map(_as_text, leaves.values()), f"**{(own - objective) / one_array:.2f}**"]
        )


def _as_text(seconds: float) -> str:
    return "fails" if np.isnan(seconds) else f"{seconds:.1f} s"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        print(json.dumps(time_here(*sys.argv[2:])))
    else:
        measure.print_machine()
        tabulate(sys.argv[1:])
