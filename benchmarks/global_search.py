"""`basin_hopping` beside `multistart` and SciPy's global methods.

    python benchmarks/global_search.py [cluster] [large_cluster] [equal_time]

SciPy gets a jitted value and gradient. A run has solved its problem if it evaluates a point whose
value is within 1e-5 of the lowest, relatively if that is over 1. Times leave out compilation.
"""

import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import global_problems
import jax
import jax.numpy as jnp
import numpy as np
from global_problems import Problem
from measure import duration, print_header, print_row, run_parts
from scipy import optimize
from threadpoolctl import threadpool_limits

import scg_jax

SEEDS, SECONDS = 3, 1.0  # for each method on each problem
CLUSTER_SEEDS = 20
FOR_EVER = 10**9

# SciPy waits for each evaluation, and is a third faster if that is not handed to another thread.
jax.config.update("jax_cpu_enable_async_dispatch", False)


class _Ended(Exception):
    pass


class Watched:
    """An objective for SciPy, which ends the run at the target or the deadline."""

    def __init__(self, problem: Problem) -> None:
        self._target, start = problem.target, problem.start(0)
        pair = jax.value_and_grad(problem.fun)
        # One array is the quickest to fetch.
        self._pair = jax.jit(lambda x: jnp.append(*pair(x)[::-1])).lower(start).compile()
        self._value, self._values = jax.jit(problem.fun), jax.jit(jax.vmap(problem.fun, 1))
        self._deadline, self.lowest = np.inf, np.inf

    def pair(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(self._pair(x))
        return self._seen(both[-1]), both[:-1]

    def value(self, x: np.ndarray) -> Any:
        """Of a point, or of a column for each."""
        return self._seen(np.asarray((self._values if x.ndim > 1 else self._value)(x)))

    def _seen(self, values: Any) -> Any:
        self.lowest = min(self.lowest, values if not values.ndim else values.min())
        if self.lowest <= self._target or time.perf_counter() > self._deadline:
            raise _Ended
        return values

    def solves(self, search: Callable[[], Any], seconds: float) -> bool:
        """A search that ends early is begun again."""
        self._deadline, self.lowest = time.perf_counter() + seconds, np.inf
        try:
            with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                while True:
                    search()
        except _Ended:
            return bool(self.lowest <= self._target)


def scipy_searches(problem: Problem, watched: Watched, seed: int) -> dict[str, Callable[[], Any]]:
    rng, box = np.random.default_rng(seed), optimize.Bounds(problem.lower, problem.upper)
    local = {"method": "L-BFGS-B", "jac": True, "bounds": box}
    widths = problem.upper - problem.lower

    class Move:
        """In shares of the box. SciPy tunes `stepsize`."""

        stepsize = 0.1

        def __call__(self, x: np.ndarray) -> np.ndarray:
            return np.clip(x + self.stepsize * widths * rng.uniform(-1, 1, len(x)), box.lb, box.ub)

    def polish(_: Any, x: np.ndarray, **__: Any) -> Any:
        return optimize.minimize(watched.pair, x, **local)

    return {
        "basinhopping": lambda: optimize.basinhopping(
            watched.pair,
            problem.start(seed),
            FOR_EVER,
            minimizer_kwargs=local,
            take_step=Move(),
            interval=10,
            rng=rng,
        ),
        "dual_annealing": lambda: optimize.dual_annealing(
            watched.value, box, minimizer_kwargs={"method": polish}, rng=rng
        ),
        "differential_evolution": lambda: optimize.differential_evolution(
            watched.value, box, vectorized=True, updating="deferred", polish=polish, rng=rng
        ),
    }


def hop(problem: Problem, seed: int, **options: Any) -> Any:
    bounds, start = (problem.lower, problem.upper), problem.start(seed)
    options = {"hops": FOR_EVER, "target": problem.target} | options
    return scg_jax.basin_hopping(problem.fun, start, bounds=bounds, seed=seed, **options)


def solves_by_hopping(problem: Problem, seed: int, seconds: float) -> bool:
    """With its polish inside the time."""
    began = time.perf_counter()
    best = hop(problem, seed, time_limit=seconds).best().x
    return time.perf_counter() - began <= seconds and bool(problem.fun(best) <= problem.target)


def solves_by_multistart(problem: Problem, seed: int, seconds: float) -> bool:
    deadline, rng = time.perf_counter() + seconds, np.random.default_rng(seed)
    while True:
        starts = rng.uniform(problem.lower, problem.upper, (128, len(problem.lower)))
        batch = scg_jax.multistart(problem.fun, starts, bounds=(problem.lower, problem.upper))
        if np.nanmin(batch.fun) <= problem.target or time.perf_counter() > deadline:
            return bool(np.nanmin(batch.fun) <= problem.target)


def compare(problems: Iterable[Problem], seeds: int) -> None:
    peers = ("basinhopping", "dual_annealing", "differential_evolution")
    print_header(f"Solved, of {seeds}", "basin_hopping", "multistart", *peers)
    rows = []
    for problem in problems:
        watched, row = Watched(problem), np.zeros(5, int)
        solves_by_hopping(problem, SEEDS, 0.1), solves_by_multistart(problem, SEEDS, 0)
        for search in scipy_searches(problem, watched, SEEDS).values():
            watched.solves(search, 0.1)
        for seed in range(seeds):
            ours = [
                run(problem, seed, SECONDS) for run in (solves_by_hopping, solves_by_multistart)
            ]
            searches = scipy_searches(problem, watched, seed)
            # SciPy has one core to our two, and so gets twice the time.
            row += [*ours, *(watched.solves(searches[name], 2 * SECONDS) for name in peers)]
        rows.append(row)
        print_row([problem.name, *row])
    print_row(["Share solved", *(f"{mean / seeds:.0%}" for mean in np.mean(rows, axis=0))])


def equal_time() -> None:
    compare(global_problems.problems(), SEEDS)


def _scipy_on_cluster(seed: int) -> tuple[int, float, bool]:
    """With the wall, temperature and loose stop of the literature, which beat bounds."""
    jax.config.update("jax_enable_x64", True)
    problem, hops = global_problems.cluster(38), []

    def walled(x: Any) -> Any:
        radii = jnp.linalg.norm(x.reshape(-1, 3), axis=1)
        return problem.fun(x) + 10 * jnp.sum(jnp.maximum(radii - 3, 0) ** 2)

    watched = Watched(problem._replace(fun=walled, lowest=problem.lowest + 0.05))
    local = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": 0.02, "maxcor": 5}}
    began = time.perf_counter()
    solved = watched.solves(
        lambda: optimize.basinhopping(
            watched.pair,
            problem.start(seed),
            FOR_EVER,
            T=0.8,
            stepsize=0.4,
            minimizer_kwargs=local,
            callback=lambda *_: hops.append(None),
            rng=seed,
        ),
        seconds=120,
    )
    return len(hops) + 1, time.perf_counter() - began, solved


def _ours_on_cluster(problem: Problem, seed: int, **options: Any) -> tuple[int, float, bool]:
    began = time.perf_counter()
    found = hop(problem, seed, target=problem.lowest, **options)
    taken, best = time.perf_counter() - began, found.best()
    return int(found.hops), taken, bool(best.success and problem.fun(best.x) <= problem.target)


def _print_runs(name: str, runs: list[tuple[int, float, bool]]) -> None:
    """The means are for each success, so a run that was cut short adds its cost."""
    hops, seconds, solved = np.array(runs).T
    means = (column.sum() / max(solved.sum(), 1) for column in (hops, seconds))
    print_row(
        [
            name,
            f"{solved.sum():.0f} of {len(runs)}",
            f"{next(means):,.0f}",
            f"{hops.max():,.0f}",
            duration(next(means)),
        ]
    )


def cluster() -> None:
    print_header("38 atoms", "Found", "Mean hops", "Most", "Mean time")
    problem, seeds = global_problems.cluster(38), range(CLUSTER_SEEDS)
    for name in ("float32", "float64"):
        with jax.enable_x64(name == "float64"):
            _ours_on_cluster(problem, CLUSTER_SEEDS, hops=1000)
            _print_runs(
                f"basin_hopping, {name}", [_ours_on_cluster(problem, seed) for seed in seeds]
            )
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:  # a run on each core
        _print_runs("SciPy's basinhopping", list(pool.map(_scipy_on_cluster, seeds)))


def large_cluster() -> None:
    print_header("75 atoms, in float32", "Hops", "Lowest energy", "Its count")
    problem = global_problems.cluster(75)
    with jax.enable_x64(False):
        for seed in range(2):
            found = hop(problem, seed, target=problem.lowest, time_limit=120)
            print_row([f"Seed {seed}", found.hops, f"{found.fun[0]:.4f}", found.count[0]])


if __name__ == "__main__":
    run_parts(cluster, large_cluster, equal_time)
