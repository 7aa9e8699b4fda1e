"""What bounds, a preconditioner and memory cost and save, in float64.

Usage: python benchmarks/options.py [deblur | elliptic | memory ...]
"""

from functools import partial

import jax
import measure
import numpy as np
import peers
import workloads

import scg_jax


def deblur() -> None:
    _, fun, x0, args = workloads.deblurring()
    bounds = (0.0, np.inf)
    solvers = {
        "SCG()": peers.scg(fun, bounds=bounds),
        "SCG(memory=3)": peers.scg(fun, bounds=bounds, method=scg_jax.SCG(memory=3)),
        **{f"L-BFGS-B, memory {k}": peers.lbfgsb(k)(fun, bounds=bounds) for k in (3, 10)},
    }
    measure.print_header("Solver", "Time", "Over SCG()", "Pixels at 0")
    times = []
    for name, solve in solvers.items():
        _, x, taken = measure.first_run(partial(solve, x0, args))
        times.append(taken)
        met = peers.gradient_norm(fun, x, args, bounds) <= peers.GTOL
        figures = [measure.duration(taken), f"{taken / times[0]:.2f}", f"{np.mean(x == 0):.1%}"]
        measure.print_row([name, *(figures if met else ["fails", "", ""])])


def elliptic() -> None:
    measure.print_header("Grid", "Iterations", "Time", "Without the preconditioner", "Time")
    for side in (64, 128, 256, 512, 1024):
        _, fun, x0, args = workloads.elliptic(side)
        cells = [f"{side} x {side}"]
        for preconditioner in (workloads.inverse_laplacian, None):
            method = scg_jax.SCG(preconditioner=preconditioner)
            solve = jax.jit(partial(scg_jax.minimize, fun, method=method, gtol=peers.GTOL))
            _, result, taken = measure.first_run(partial(solve, x0, args))
            met = peers.gradient_norm(fun, result.x, args) <= peers.GTOL
            cells += [result.nit if met else "fails", measure.duration(taken)]
        measure.print_row(cells)


def memory() -> None:
    methods = {
        "SCG(memory=10)": scg_jax.SCG(memory=10),
        "With rho=1e-4, sigma=0.9": scg_jax.SCG(memory=10, rho=1e-4, sigma=0.9),
    }
    measure.print_header("Problem", "optax.lbfgs", *methods)
    for name, fun, x0, args in workloads.single_solves():
        solvers = [peers.optax_lbfgs(fun), *(peers.scg(fun, method=m) for m in methods.values())]
        calls = [partial(solve, x0, args) for solve in solvers]
        assert all(peers.gradient_norm(fun, call(), args) <= peers.GTOL for call in calls)
        theirs, *ours = measure.median_seconds(calls, 0.7)
        measure.print_row([name, measure.duration(theirs), *(f"{theirs / t:.2f}" for t in ours)])


if __name__ == "__main__":
    measure.run_parts(deblur, elliptic, memory)
