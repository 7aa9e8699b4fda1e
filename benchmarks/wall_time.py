"""Wall time to max|g| <= 1e-6 beside the peers, in float64 and without compile time.

Usage: python benchmarks/wall_time.py [part of a problem's name ...]
"""

import statistics
import sys
from collections.abc import Sequence
from functools import partial

import jax
import measure
import peers
import workloads

HOPELESS = 3  # a peer's setting this many times slower than the best is timed only once


def compare(workload: workloads.Workload, rivals: Sequence[str], maxiter: int) -> dict[str, float]:
    """The best time of each solver that meets the stopping rule."""
    fun, x0, args = workload[1:]
    entries = []
    for name, settings in {"scg_jax": [peers.scg], **{r: peers.PEERS[r] for r in rivals}}.items():
        for prepare in settings:
            solve = prepare(fun, maxiter=maxiter)
            _, answer, once = measure.first_run(partial(solve, x0, args))
            if peers.gradient_norm(fun, answer, args) <= peers.GTOL:
                entries.append((name, partial(solve, x0, args), once))
    cutoff = max(0.1, HOPELESS * min(once for _, _, once in entries))
    medians = iter(
        measure.median_seconds([call for _, call, once in entries if once < cutoff], 0.7)
    )
    best: dict[str, float] = {}
    for name, _, once in entries:
        taken = next(medians) if once < cutoff else once
        best[name] = min(taken, best.get(name, taken))
    return best


def tabulate(rivals: Sequence[str], parts: Sequence[str] = ()) -> None:
    measure.print_header("Problem", "n", "scg_jax", *rivals, "Fastest peer")
    leads = []
    for workload in workloads.single_solves():
        if parts and not any(part in workload.name for part in parts):
            continue
        # A peer that has stalled on a large problem would otherwise run for an hour.
        times = compare(workload, rivals, peers.MAXITER if workload.x0.size < 100_000 else 200)
        ours = times.pop("scg_jax")
        ratios = [f"{times[name] / ours:.2f}" if name in times else "fails" for name in rivals]
        leads.append(min(times.values()) / ours)
        size = f"{workload.x0.size:,}"
        measure.print_row(
            [workload.name, size, measure.duration(ours), *ratios, f"**{leads[-1]:.2f}**"]
        )
    print(f"\nFastest peer over scg_jax, geometric mean: {statistics.geometric_mean(leads):.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure.print_machine()
    tabulate(list(peers.PEERS), sys.argv[1:])
