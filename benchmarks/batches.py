"""4,096 starts to max|g| <= 1e-6 in float64 beside the peers, and growth with the batch.

Usage: python benchmarks/batches.py [beside_peers | growth ...]
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import measure
import peers
import workloads

import scg_jax

STARTS = 4096
MAXITER = 1000  # or one stuck lane would hold a vmapped peer up for ten times as long
MEMORIES = (3, 10)


def each_start(workload: workloads.Batch, solve: peers.Solve, mapper: Any) -> Callable[[], Any]:
    def run(x0s: jax.Array, args: Any, batched_args: Any) -> jax.Array:
        return mapper(lambda row: solve(row[0], args + row[1]), (x0s, batched_args))

    return partial(jax.jit(run), *workload[2:])


def vmapped(function: Any, rows: Any) -> Any:
    return jax.vmap(function)(rows)


def multistart(workload: workloads.Batch) -> jax.Array:
    fun, x0s, args, batched_args = workload[1:]
    options = {"batched_args": batched_args, "gtol": peers.GTOL, "maxiter": MAXITER}
    return scg_jax.multistart(fun, x0s, args, **options).x


def share_solved(workload: workloads.Batch, xs: jax.Array) -> float:
    def norm(x: jax.Array, row: Any) -> jax.Array:
        return peers.gradient_norm(workload.fun, x, workload.args + row)

    return float(jnp.mean(jax.jit(jax.vmap(norm))(xs, workload.batched_args) <= peers.GTOL))


def compare(workload: workloads.Batch) -> dict[str, tuple[float, float]]:
    """For each contender, the time of its fastest setting and the share that this solves."""
    fun = workload.fun
    optax = [peers.optax_lbfgs(fun, memory, MAXITER) for memory in MEMORIES]
    optimistix = [peers.optimistix_lbfgs(fun, memory, MAXITER) for memory in MEMORIES]
    contenders = {
        "multistart": [partial(multistart, workload)],
        "vmap(minimize)": [each_start(workload, peers.scg(fun, MAXITER), vmapped)],
        "vmap optax": [each_start(workload, solve, vmapped) for solve in optax],
        "vmap optimistix": [each_start(workload, solve, vmapped) for solve in optimistix],
        "lax.map optax": [each_start(workload, solve, jax.lax.map) for solve in optax],
    }
    return {
        name: min(time_and_share(workload, call) for call in calls)
        for name, calls in contenders.items()
    }


def time_and_share(workload: workloads.Batch, call: Any) -> tuple[float, float]:
    """A run that takes seconds is timed once, without its compilation."""
    call, answer, taken = measure.first_run(call)
    if taken < 1:
        (taken,) = measure.median_seconds([call], budget=0.5)
    return taken, share_solved(workload, answer)


def beside_peers() -> None:
    leads: dict[str, list[float]] = {}
    for workload in workloads.batches(STARTS):
        found = compare(workload)
        if not leads:
            measure.print_header("Problem", *found)
        cells = [f"{measure.duration(taken)}, {share:.1%}" for taken, share in found.values()]
        measure.print_row([workload.name, *cells])
        times = {name: taken for name, (taken, _) in found.items()}
        best_vmapped = min(times["vmap optax"], times["vmap optimistix"])
        for title, lead in {
            "Best vmapped peer over vmap(minimize)": best_vmapped / times["vmap(minimize)"],
            "Best vmapped peer over multistart": best_vmapped / times["multistart"],
            "lax.map optax over multistart": times["lax.map optax"] / times["multistart"],
        }.items():
            leads.setdefault(title, []).append(lead)
    measure.print_header("Ratio of times", "For each problem", "Geometric mean")
    for title, each in leads.items():
        listed = ", ".join(f"{lead:.1f}" for lead in each)
        measure.print_row([title, listed, f"**{statistics.geometric_mean(each):.1f}**"])


def growth() -> None:
    measure.print_header("Starts", "multistart", "Per start", "Solved")
    for count in (10**3, 10**4, 10**5, 10**6):
        workload = workloads.rosenbrock_starts(count)
        taken, share = time_and_share(workload, partial(multistart, workload))
        cells = map(measure.duration, (taken, taken / count))
        measure.print_row([f"{count:,}", *cells, f"{share:.1%}"])


if __name__ == "__main__":
    measure.run_parts(beside_peers, growth)
