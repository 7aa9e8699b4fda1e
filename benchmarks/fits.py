"""Sums of squares beside Levenberg-Marquardt in optimistix and SciPy, and intervals beside MINOS.

Usage: python benchmarks/fits.py [small_fits | peaks | network | large | first_call | minos ...]
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fit_problems as problems
import iminuit
import jax
import jax.numpy as jnp
import lineax
import measure
import numpy as np
import optimistix
import peers
import scipy.optimize
import threadpoolctl
from fit_problems import Fits

import scg_jax

TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-6  # a peer gets the fastest that solves as many as its tightest
NEAR = 1e-4  # relative: a cost this near the lowest that any solver finds is right
ON_HOST = 500  # fits; SciPy's time for more is scaled up from these


def by_optimistix(fits: Fits, mapper: Any) -> Iterator[partial[Any]]:
    def run(solver: Any, starts: jax.Array, observed: jax.Array) -> jax.Array:
        def solve(row: Any) -> jax.Array:
            options: Any = {"max_steps": 200, "throw": False}
            return optimistix.least_squares(fits.residuals, solver, *row, **options).value

        return mapper(solve, (starts, observed))

    for linear_solver in (lineax.QR(), lineax.Normal(lineax.Cholesky())):
        for tol in TOLERANCES:
            solver = optimistix.LevenbergMarquardt(tol, tol, linear_solver=linear_solver)
            yield partial(jax.jit(partial(run, solver)), fits.starts, fits.observed)


def by_scipy(fits: Fits) -> Iterator[partial[Any]]:
    compiled = jax.jit(fits.residuals), jax.jit(jax.jacfwd(fits.residuals))
    fun, jac = (lambda x, y, f=f: np.asarray(f(x.astype(y.dtype), y), float) for f in compiled)
    starts, observed = np.asarray(fits.starts[:ON_HOST], float), np.asarray(fits.observed)

    def run(**options: Any) -> np.ndarray:
        solve = partial(scipy.optimize.least_squares, fun, jac=jac, **options)
        return np.stack([solve(x, args=(y,)).x for x, y in zip(starts, observed, strict=False)])

    for method in ("lm", "trf"):
        for tol in TOLERANCES:
            yield partial(run, method=method, x_scale="jac", ftol=tol, xtol=tol**2)


def compare(fits: Fits) -> None:
    objective = scg_jax.sum_of_squares(fits.residuals)

    def batch(fun: Any) -> jax.Array:
        return scg_jax.multistart(fun, fits.starts, batched_args=fits.observed).x

    def one_by_one() -> np.ndarray:
        rows = zip(*jax.device_get((fits.starts[:ON_HOST], fits.observed)), strict=False)
        return np.stack([scg_jax.least_squares(fits.residuals, *row).x for row in rows])

    contenders = {
        "multistart on sum_of_squares": [partial(batch, objective)],
        "least_squares, one by one": [partial(one_by_one)],
        "multistart on the plain sum": [partial(batch, lambda *a: objective(*a))],
        "optimistix, vmapped": by_optimistix(fits, lambda f, rows: jax.vmap(f)(rows)),
        "optimistix, mapped": by_optimistix(fits, jax.lax.map),
        "SciPy, jitted Jacobian": by_scipy(fits),
    }

    def costs(x: Any) -> np.ndarray:
        found = jax.vmap(objective)(jnp.asarray(x, float), fits.observed[: len(x)])
        found = np.nan_to_num(found, nan=np.inf)
        return np.r_[found, np.full(len(fits.starts) - len(x), np.nan)]

    runs = {
        name: [(call, costs(x), taken) for call, x, taken in map(measure.first_run, calls)]
        for name, calls in contenders.items()
    }
    lowest = np.nanmin([run[1] for own in runs.values() for run in own], axis=0)
    lowest = lowest.min() if fits.share_their_data else lowest

    def share(found: np.ndarray) -> float:
        return np.mean((found <= lowest * (1 + NEAR))[~np.isnan(found)])

    def fastest(own: list[Any]) -> Any:
        most = max(share(run[1]) for run in own)
        return min((run for run in own if share(run[1]) >= 0.999 * most), key=lambda run: run[2])

    chosen = [fastest(own) for own in runs.values()]
    times = measure.median_seconds([run[0] for run in chosen], budget=3)
    times = [taken / np.mean(~np.isnan(run[1])) for run, taken in zip(chosen, times, strict=True)]
    measure.print_header(f"{fits.name}, {fits.starts.dtype}", "Time", "Over the first", "Right")
    for name, run, taken in zip(runs, chosen, times, strict=True):
        cells = measure.duration(taken), f"{taken / times[0]:.1f}", f"{share(run[1]):.1%}"
        measure.print_row([name, *cells])


def in_both_precisions(make: Callable[[], Fits]) -> None:
    for x64 in (False, True):
        with jax.enable_x64(x64):
            compare(make())


def small_fits() -> None:
    in_both_precisions(problems.decays)


def peaks() -> None:
    in_both_precisions(problems.spectrum)


def network() -> None:
    """Each runs until its loss is reached, or for as many iterations as `limit`."""
    residuals, x0, args = problems.network()
    loss, limit = scg_jax.sum_of_squares(residuals), 50_000

    def ours() -> Any:
        return scg_jax.minimize(loss, x0, args, stop=lambda state: state.fun <= 1e-10).x

    theirs = peers.optax_lbfgs(loss, 50, limit, target=1e-7)
    measure.print_header("Network of 1,021 variables", "Loss", "First call", "Once compiled")
    for name, call in {"least_squares": ours, "optax.lbfgs": partial(theirs, x0, args)}.items():
        times = measure.seconds(call), measure.seconds(call)
        measure.print_row([name, f"{loss(call(), *args):.1e}", *map(measure.duration, times)])


def large() -> None:
    measure.print_header("Unknowns", "Success", "Time", "Vectors of scratch memory")
    for n in (10**4, 10**5, 10**6):
        solve = partial(scg_jax.least_squares, problems.broyden_tridiagonal)
        _, result, taken = measure.first_run(partial(solve, x0 := -jnp.ones(n)))
        vectors = measure.scratch_bytes(solve, x0) / x0.nbytes
        measure.print_row([f"{n:,}", result.success, measure.duration(taken), f"{vectors:.0f}"])


FIRST_CALL = """
import time, jax, scg_jax, fit_problems
fits = fit_problems.{problem}()
x0, y = jax.block_until_ready((fits.starts[0], fits.observed[0]))
plain = lambda x, y: jax.numpy.sum(fits.residuals(x, y) ** 2) / 2
began = time.perf_counter()
assert scg_jax.minimize({objective}, x0, y).success
print(time.perf_counter() - began)
"""


def first_call() -> None:
    """In float32, each in a new process; the median of five."""

    def seconds(**parameters: str) -> float:
        command = [sys.executable, "-c", FIRST_CALL.format(**parameters)]
        return float(subprocess.check_output(command, cwd=Path(__file__).parent))

    measure.print_header("First call", "minimize", "least_squares", "Ratio")
    objectives = "plain", "scg_jax.sum_of_squares(fits.residuals)"
    for name in ("decays", "spectrum"):
        rounds = [[seconds(problem=name, objective=fun) for fun in objectives] for _ in range(5)]
        times = np.median(rounds, axis=0)
        measure.print_row([name, *map(measure.duration, times), f"{times[1] / times[0]:.2f}"])


def minos() -> None:
    """The largest difference of any end, as a share of its distance from the estimate."""
    measure.print_header("Likelihood", "Variables", "float64", "float32")
    # JAX remembers the precision that it has seen a NumPy array in, so each has its own data.
    pairs = zip(problems.likelihoods(), problems.likelihoods(), strict=True)
    for (name, fun, x0, bounds), (_, narrow, *_) in pairs:
        best = np.asarray(scg_jax.minimize(fun, x0, bounds=bounds).x)
        minuit = iminuit.Minuit(jax.jit(fun), best, grad=jax.jit(jax.grad(fun)))
        minuit.errordef, minuit.tol, minuit.strategy = iminuit.Minuit.LIKELIHOOD, 1e-4, 2
        minuit.limits = list(zip(*np.broadcast_arrays(*bounds, x0)[:2], strict=True))
        minuit.migrad().minos(cl=0.95)
        errors = np.array([(end.lower, end.upper) for end in minuit.merrors.values()]).T
        expected, worst = np.array(minuit.values) + errors, []
        for x64, objective in ((True, fun), (False, narrow)):
            with jax.enable_x64(x64):
                fit = scg_jax.minimize(objective, x0.copy(), bounds=bounds)
                found = np.array(scg_jax.profile_intervals(objective, fit, bounds=bounds), float)
            worst.append(f"{np.max(np.abs(found - expected) / np.abs(errors)):.2%}")
        measure.print_row([name, len(x0), *worst])


if __name__ == "__main__":
    threadpoolctl.threadpool_limits(1)  # the peers' small matrices are slower on more
    measure.run_parts(small_fits, peaks, network, large, first_call, minos)
