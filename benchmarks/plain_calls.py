"""Calls with no `jit` around them: a sweep with a new lambda for each solve, and a repeated call.

Usage: python benchmarks/plain_calls.py [sweep | repeated ...]
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import measure
import numpy as np
import peers
import scipy.optimize
import workloads

import scg_jax

WEIGHTS = np.logspace(-3, 1, 100).tolist()


def plain(fun: peers.Objective) -> peers.Solve:
    return lambda x0, args: scg_jax.minimize(fun, x0, args, gtol=peers.GTOL).x


def scipy_without_jit(fun: peers.Objective) -> peers.Solve:
    options = {"gtol": peers.GTOL, "ftol": 0}
    solve = partial(scipy.optimize.minimize, method="L-BFGS-B", jac=True, options=options)
    return lambda x0, args: solve(jax.value_and_grad(fun), x0, args).x


SOLVERS: dict[str, list[Callable[[peers.Objective], peers.Solve]]] = {
    "scg_jax": [plain],
    "L-BFGS-B": [partial(peers.scipy_solver, method="L-BFGS-B", ftol=0), scipy_without_jit],
    "optax.lbfgs": [peers.optax_lbfgs],
}


def time_sweep(workload: workloads.Workload, prepare: Any, rewritten: bool) -> tuple[float, float]:
    """The time of all solves and of the first, from empty caches."""

    def penalised(x: jax.Array, weight: float) -> jax.Array:
        return workload.fun(x, *workload.args) + weight * jnp.sum(x**2)

    jax.clear_caches()
    shared, answers, times = prepare(penalised), [], []
    for weight in WEIGHTS:
        start = time.perf_counter()
        if rewritten:
            x = shared(workload.x0, (weight,))
        else:
            x = prepare(lambda x, weight=weight: penalised(x, weight))(workload.x0, ())
        answers.append(jax.block_until_ready(x))
        times.append(time.perf_counter() - start)
    norms = map(partial(peers.gradient_norm, penalised), answers, zip(WEIGHTS))
    assert max(norms) <= peers.GTOL
    return sum(times), times[0]


def sweep() -> None:
    measure.print_header("Problem", "The weight is in", *SOLVERS, "scg_jax after its first solve")
    small = workloads.Workload("Rosenbrock, n = 10", workloads.rosenbrock, jnp.zeros(10))
    large = workloads.logistic_regression()._replace(name="logistic regression, n = 200")
    for workload in (small, large):
        for rewritten, place in ((False, "a new lambda"), (True, "args")):
            found = [
                min(time_sweep(workload, prepare, rewritten) for prepare in settings)
                for settings in SOLVERS.values()
            ]
            times = [total for total, _ in found] + [found[0][0] - found[0][1]]
            measure.print_row([workload.name, place, *map(measure.duration, times)])


def repeated() -> None:
    measure.print_header(
        "Problem", "Under jit", "Trace", "A plain call adds", "With a jitted objective it adds"
    )
    for name, fun, x0, args in workloads.single_solves():
        calls = [
            partial(peers.scg(fun), x0, args),
            lambda fun=fun, x0=x0, args=args: jax.make_jaxpr(lambda *at: fun(*at))(x0, *args),
            partial(plain(fun), x0, args),
            partial(plain(jax.jit(fun)), x0, args),
        ]
        for call in calls:
            call()
        compiled, trace, *others = measure.median_seconds(calls)
        times = (compiled, trace, *(taken - compiled for taken in others))
        measure.print_row([name, *(f"{taken * 1e3:.1f} ms" for taken in times)])


if __name__ == "__main__":
    measure.run_parts(sweep, repeated)
