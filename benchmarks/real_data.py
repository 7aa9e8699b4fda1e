"""Unscaled regressions on real data, from zeros, beside the peers: who is right, and who says so.

`scg_jax` has no option set. An answer is right within 1e-6 of the largest coefficient, or 2e-2 in
float32. The peers have no rule that is free of units, so each runs with a tight tolerance, and
says by its own test whether it has succeeded. Each may take 10,000 iterations.
Usage: python benchmarks/real_data.py {float32 | float64} [part of a problem's name ...]
"""

import statistics
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import measure
import numpy as np
import optax
import optimistix
import regressions
import scipy.optimize

import scg_jax

MAXITER = 10_000
Objective = Callable[[jax.Array], jax.Array]


class Run(NamedTuple):
    x: Any
    success: Any
    gradients: Any


def tolerance(x: jax.Array) -> float:
    return 1e-4 if x.dtype == np.float32 else 1e-9


def run_scg(fun: Objective, x0: jax.Array) -> Run:
    result = scg_jax.minimize(fun, x0)
    return Run(result.x, result.success, result.njev + result.nhev)


def run_optax(fun: Objective, x0: jax.Array) -> Run:
    """It has no test of its own. This one is on max|g|, as in its documentation."""
    optimiser = optax.lbfgs(memory_size=30)

    def step(carry: Any) -> Any:
        x, state, gradients = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        gradients += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, update), state, gradients

    def is_solved(state: Any) -> jax.Array:
        small = jnp.max(jnp.abs(optax.tree.get(state, "grad"))) <= tolerance(x0)
        return small & (optax.tree.get(state, "count") > 0)

    def keep_going(carry: Any) -> jax.Array:
        return ~is_solved(carry[1]) & (optax.tree.get(carry[1], "count") < MAXITER)

    x, state, gradients = jax.lax.while_loop(keep_going, step, (x0, optimiser.init(x0), 1))
    return Run(x, is_solved(state), gradients)


def run_optimistix(fun: Objective, x0: jax.Array) -> Run:
    """Its steps are trials, and only an accepted one takes a gradient."""
    solver = optimistix.BFGS(rtol=tolerance(x0) / 100, atol=tolerance(x0) / 100)
    found = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=3 * MAXITER, throw=False)
    success = found.result == optimistix.RESULTS.successful
    return Run(found.value, success, found.state.num_accepted_steps)


def run_lbfgsb(fun: Objective, x0: jax.Array) -> Run:
    both = jax.jit(jax.value_and_grad(fun))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x.reshape(x0.shape).astype(x0.dtype))
        return float(value), np.asarray(gradient, float).ravel()

    options = {"ftol": 0, "gtol": tolerance(x0), "maxcor": 30, "maxiter": MAXITER, "maxfun": 10**5}
    start = np.zeros(x0.size)
    found = scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
    return Run(found.x.reshape(x0.shape), found.success, found.njev)


SOLVERS = {
    "scg_jax": run_scg,
    "optax.lbfgs": run_optax,
    "optimistix BFGS": run_optimistix,
    "L-BFGS-B": run_lbfgsb,
}


def main() -> None:
    dtype = np.dtype(sys.argv[1])
    jax.config.update("jax_enable_x64", dtype == np.float64)
    allowed = 2e-2 if dtype == np.float32 else 1e-6
    measure.print_machine()
    measure.print_header(
        "Problem", "n", *(f"{name}: success, error, gradients" for name in SOLVERS)
    )
    rows: dict[str, list[tuple[bool, bool, int]]] = {name: [] for name in SOLVERS}
    for problem in regressions.load():
        if sys.argv[2:] and not any(part in problem.name for part in sys.argv[2:]):
            continue
        args, cells = tuple(map(jnp.asarray, problem.args)), []
        for name, solve in SOLVERS.items():
            run = solve(
                lambda x, problem=problem, args=args: problem.fun(x, *args),
                jnp.zeros(problem.expected.shape),
            )
            error = problem.error(run.x)
            rows[name].append((error <= allowed, bool(run.success), int(run.gradients)))
            cells.append(f"{bool(run.success)}, {error:.0e}, {run.gradients}")
        measure.print_row([problem.name, problem.expected.size, *cells])

    titles = ("Right", "Right, with success", "False successes", "Median gradients")
    measure.print_header(f"Solver, on {len(rows['scg_jax'])}", *titles)
    for name, runs in rows.items():
        right, success, gradients = np.array(runs).T
        counts = (right.sum(), (right & success).sum(), (success > right).sum())
        measure.print_row([name, *counts, f"{statistics.median(gradients):.0f}"])


if __name__ == "__main__":
    main()
