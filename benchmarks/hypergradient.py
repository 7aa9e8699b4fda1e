"""The derivative of a denoiser's error in its weight, beside optimistix and jaxopt, in float64.

All solve to max|g| <= 1e-6, and then run matrix-free CG to a relative residual of 1e-6. The truth
is Newton's method with a banded solver. Usage: python benchmarks/hypergradient.py [N ...]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import measure
import numpy as np
import optimistix
import peers
import scipy.linalg
from peers import jaxopt

import scg_jax

RTOL, WEIGHT, ROUNDING, MAXITER = 1e-6, 0.3, 0.01, 1000


def objective(x: jax.Array, weight: jax.Array, noisy: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((x - noisy) ** 2) + weight * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + ROUNDING))


def exact_slope(x: np.ndarray, noisy: np.ndarray, clean: np.ndarray) -> float:
    for _ in range(4):
        jumps = np.diff(x)
        lengths = np.sqrt(jumps**2 + ROUNDING)
        push = -np.diff(jumps / lengths, prepend=0, append=0)
        springs = np.pad(WEIGHT * ROUNDING / lengths**3, 1)
        bands = np.stack([-springs[:-1], 1 + springs[:-1] + springs[1:]])
        x = x - scipy.linalg.solveh_banded(bands, x - noisy + WEIGHT * push)
    return -2 * (x - clean) @ scipy.linalg.solveh_banded(bands, push)


def with_jaxopt(solve: peers.Solve) -> peers.Solve:
    linear = partial(jaxopt.linear_solve.solve_cg, tol=RTOL)
    implicit = jaxopt.implicit_diff.custom_root(jax.grad(objective), solve=linear)
    differentiable = implicit(lambda x0, *args: solve(x0, args))
    return lambda x0, args: differentiable(x0, *args)


def contenders() -> dict[str, list[peers.Solve]]:
    """Each is timed with every setting listed, and the fastest counts."""
    # Its test is entry by entry, and the entries of the right-hand side are of size 0.1.
    linear = lineax.CG(rtol=RTOL, atol=0.1 * RTOL, stabilise_every=None)
    adjoint = {
        "adjoint": optimistix.ImplicitAdjoint(linear),
        "tags": frozenset({lineax.positive_semidefinite_tag}),
    }
    return {
        "scg_jax": [peers.scg(objective, derivative=scg_jax.Implicit(rtol=RTOL))],
        "scg_jax, default rtol": [peers.scg(objective)],
        "optimistix": [
            *(peers.optimistix_lbfgs(objective, k, MAXITER, **adjoint) for k in (3, 10)),
            peers.optimistix_cg(objective, MAXITER, **adjoint),
        ],
        "jaxopt": [
            *(with_jaxopt(peers.jaxopt_lbfgs(objective, k, MAXITER)) for k in (3, 10)),
            with_jaxopt(peers.jaxopt_cg(objective, MAXITER)),
        ],
    }


def slope_of(solve: peers.Solve) -> Callable[..., Any]:
    def error(weight: jax.Array, noisy: jax.Array, clean: jax.Array) -> Any:
        x = solve(noisy, (weight, noisy))
        return jnp.sum((x - clean) ** 2), x

    return jax.jit(jax.grad(error, has_aux=True))


def compare(n: int) -> None:
    rng = np.random.default_rng(0)
    clean = np.repeat(rng.random(n // 20), 20)
    noisy = clean + 0.1 * rng.normal(size=n)
    inputs = tuple(map(jnp.asarray, (WEIGHT, noisy, clean)))
    best = {}
    for name, settings in contenders().items():
        runs = [measure.first_run(partial(slope_of(solve), *inputs)) for solve in settings]
        met = [
            (call, answer, once)
            for call, answer, once in runs
            if peers.gradient_norm(objective, answer[1], inputs[:2]) <= peers.GTOL
        ]
        if not met:
            measure.print_row([f"{n:,}", name, "fails", "", "", ""])
            continue
        if n < 100_000:  # one run is too short to choose by
            times = measure.median_seconds([call for call, _, _ in met], 0.2)
            met = [(*run[:2], taken) for run, taken in zip(met, times, strict=True)]
        best[name] = min(met, key=lambda run: run[2])[:2]
    truth = exact_slope(np.asarray(best["scg_jax"][1][1]), noisy, clean)
    times = measure.median_seconds([call for call, _ in best.values()])
    for (name, (call, (slope, _))), taken in zip(best.items(), times, strict=True):
        vectors = call.func.memory_analysis().temp_size_in_bytes / noisy.nbytes
        measure.print_row(
            [f"{n:,}", name, measure.duration(taken), f"{taken / times[0]:.2f}", f"{vectors:.0f}",
             f"{abs(slope / truth - 1):.0e}"]
        )  # fmt: skip


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    measure.print_machine()
    measure.print_header("n", "Solver", "Time", "Over scg_jax", "Scratch vectors", "Relative error")
    for n in map(int, sys.argv[1:] or (100, 10_000, 1_000_000)):
        compare(n)


if __name__ == "__main__":
    main()
