"""Constrained problems, beside SLSQP, trust-constr, IPOPT and slsqp-jax.

IPOPT needs `pip install cyipopt`, which builds on Debian's coinor-libipopt-dev.
Usage: python benchmarks/constraints.py [cutest | control | large | first_call ...]
"""

import importlib
import subprocess
import sys
import types
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import constrained_peers as peers
import jax
import jax.numpy as jnp
import measure
import numpy as np
import threadpoolctl
from constrained_peers import Derivatives, Problem
from cutest import stub_package
from jax.flatten_util import ravel_pytree

import scg_jax

TOLERANCES = 1e-6, 1e-8, 1e-10  # a peer gets the loosest with which 90% of its answers are right


def from_cutest(name: str) -> Problem:
    stub_package("sif2jax", "sif2jax.cutest", "sif2jax.cutest._constrained_minimisation")
    module = importlib.import_module(f"sif2jax.cutest._constrained_minimisation.{name.lower()}")
    given = getattr(module, name)()
    x0 = np.asarray(given.y0, float)
    equal, unequal = (ravel_pytree(part)[0].size for part in given.constraint(jnp.asarray(x0)))
    low, high = given.bounds or (-np.inf, np.inf)
    return Problem(
        fun=lambda x: jnp.asarray(given.objective(x, given.args), x.dtype),
        rows=lambda x: ravel_pytree(given.constraint(x))[0].astype(x.dtype),
        lower=np.zeros(equal + unequal),
        upper=np.r_[np.zeros(equal), np.full(unequal, np.inf)],
        bounds=(np.asarray(low) + 0 * x0, np.asarray(high) + 0 * x0),
        x0=x0,
    )


def cutest() -> None:
    """The judge's tolerance is 1e-5, and 1e-3 for float32."""
    runs: dict[str, dict[str, tuple[bool, bool, int]]] = {}
    for line in Path(__file__).with_name("cutest_constrained.txt").read_text().splitlines():
        name, best = line.split()
        problem = from_cutest(name)
        is_right = partial(peers.is_right, problem, known := Derivatives(problem), best=float(best))
        for dtype, tol in (("float64", 1e-5), ("float32", 1e-3)):
            with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
                found = jax.device_get(peers.ours(problem._replace(x0=problem.x0.astype(dtype))))
            outcome = is_right(found.x, (), tol), found.success, found.njev + found.nhev
            runs.setdefault(f"scg_jax, {dtype}", {})[name] = outcome
        for peer, solve in peers.ON_HOST.items():
            x, success = solve(problem, known, (), 1e-10)
            runs.setdefault(peer, {})[name] = is_right(x, (), 1e-5), success, 0
        jax.clear_caches()
    measure.print_header(
        "Solver", "Right, with success", "False successes", "Median gradients", "Missed"
    )
    for solver, by_name in runs.items():
        right, success, gradients = np.array(list(by_name.values())).T
        missed = [name for name, run in by_name.items() if not all(run[:2])]
        counts = np.sum(right & success), np.sum(success > right), int(np.median(gradients)) or ""
        measure.print_row([solver, *counts, ", ".join(missed)])


def _steered(field: Any, steps: int, seconds: float, end: Any, strongest: float) -> Problem:
    """The least effort that takes a state `(position, speed)` to `end`."""

    def final_state(forces: jax.Array, start: jax.Array) -> jax.Array:
        def step(state: Any, force: jax.Array) -> Any:
            speed = state[1] + seconds / steps * field(*state, force)
            return (state[0] + seconds / steps * speed, speed), None

        return jnp.concatenate(jax.lax.scan(step, tuple(jnp.split(start, 2)), forces)[0])

    limit, end = np.full(steps, strongest, float), np.asarray(end, float)
    effort = lambda forces, _: jnp.sum(forces**2) * seconds / steps  # noqa: E731
    return Problem(effort, final_state, end, end, (-limit, limit), np.zeros(steps))


def pendulum() -> Problem:
    return _steered(lambda angle, _, torque: torque - jnp.sin(angle), 12, 4, [np.pi, 0], 2)


def cart_pole() -> Problem:
    def field(place: jax.Array, speed: jax.Array, force: jax.Array) -> jax.Array:
        sine, cosine = jnp.sin(place[1]), jnp.cos(place[1])
        cart = (force + 0.3 * sine * (0.5 * speed[1] ** 2 + 9.81 * cosine)) / (1 + 0.3 * sine**2)
        return jnp.stack([cart, -(cart * cosine + 9.81 * sine) / 0.5])

    return _steered(field, 60, 2, [1, np.pi, 0, 0], 20)


def control() -> None:
    """A peer on the host solves the first 20 of a batch, and its time is scaled up."""
    starts = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    _race("1,000 pendulums, n = 12", pendulum(), starts)
    _race("A cart-pole, n = 60", cart_pole(), np.zeros((1, 4)))


def _race(title: str, problem: Problem, starts: np.ndarray) -> None:
    known, few = Derivatives(problem), starts[:20]

    def share_right(xs: Any) -> float:
        pairs = zip(np.asarray(xs), starts, strict=False)
        return np.mean([peers.is_right(problem, known, x, (start,), 1e-6) for x, start in pairs])

    def on_host(solve: Any, tol: float) -> Any:
        return lambda: [solve(problem, known, (start,), tol)[0] for start in few]

    def in_jax(tol: float) -> Any:
        solve = peers.by_slsqp_jax(problem, tol)
        return partial(jax.jit(lambda starts: jax.lax.map(solve, starts)), few)

    x0s, keywords = np.tile(problem.x0, (len(starts), 1)), peers.keywords(problem)
    calls = {
        "scg_jax": lambda: scg_jax.multistart(problem.fun, x0s, batched_args=starts, **keywords).x
    }
    if len(starts) == 1:
        calls["scg_jax"] = partial(
            jax.jit(lambda start: peers.ours(problem, start).x[None]), starts[0]
        )
    makers = {name: partial(on_host, solve) for name, solve in peers.ON_HOST.items()}
    for name, make in (makers | {"slsqp-jax": in_jax}).items():
        best = -1.0
        for tol in TOLERANCES:
            if best < 0.9 and (share := share_right((call := make(tol))())) > best:
                best, calls[name] = share, call
    answers = [call() for call in calls.values()]
    times = measure.median_seconds(list(calls.values()))
    times = [taken * len(starts) / len(xs) for taken, xs in zip(times, answers, strict=True)]
    measure.print_header(title, "Time", "Over scg_jax's", "Right", "First f")
    for name, taken, xs in zip(calls, times, answers, strict=True):
        cells = measure.duration(taken), f"{taken / times[0]:.2f}", f"{share_right(xs):.1%}"
        measure.print_row([name, *cells, f"{known.fun(xs[0], starts[0]):.4f}"])


def large() -> None:
    """The nearest signal to a noisy one that changes by at most 0.1 in each step, around a ring."""
    measure.print_header(
        "n = m", "scg_jax", "Gradients", "Scratch, in vectors", "IPOPT", "Largest difference in x"
    )
    for n in (10_000, 100_000):
        signal = np.sin(np.arange(n) * np.pi / 50) + 0.1 * np.random.default_rng(0).normal(size=n)
        limit, free = np.full(n, 0.1), np.full(n, np.inf)
        problem = Problem(
            lambda x, y: jnp.sum((x - y) ** 2) / 2, lambda x, _: jnp.roll(x, -1) - x,
            -limit, limit, (-free, free), signal,
        )  # fmt: skip
        solve = jax.jit(partial(peers.ours, problem))
        by_ipopt = partial(peers.by_ipopt, problem, _sparse_callbacks(signal), 1e-8)
        found, (expected, success) = solve(signal), by_ipopt()
        assert found.success and success
        times = measure.median_seconds([partial(solve, signal), by_ipopt])
        scratch = measure.scratch_bytes(solve, signal) / signal.nbytes
        own, other = map(measure.duration, times)
        difference = f"{np.abs(found.x - expected).max():.0e}"
        measure.print_row(
            [f"{n:,}", own, found.njev + found.nhev, f"{scratch:.0f}", other, difference]
        )


def _sparse_callbacks(signal: np.ndarray) -> Any:
    rows = np.arange(n := len(signal))
    return types.SimpleNamespace(
        objective=lambda x: np.sum((x - signal) ** 2) / 2,
        gradient=lambda x: x - signal,
        constraints=lambda x: np.roll(x, -1) - x,
        jacobianstructure=lambda: (np.r_[rows, rows], np.r_[rows, (rows + 1) % n]),
        jacobian=lambda _: np.repeat([-1.0, 1.0], n),
        hessianstructure=lambda: (rows, rows),
        hessian=lambda _, __, of_fun: np.full(n, of_fun),
    )


FIRST_CALL = """
import time, jax, jax.numpy as jnp, scg_jax, workloads
_, fun, x0, args = workloads.logistic_regression(500, {n})
rows = [scg_jax.Constraint(lambda x, *_: jnp.sum(x), 1, 1)]
rows += [scg_jax.Constraint(lambda x, *_: x @ x, upper=1)]
began = time.perf_counter()
assert scg_jax.minimize(fun, x0, args, constraints=rows[:{rows}]).success
print(time.perf_counter() - began)
"""


def first_call() -> None:
    """A logistic regression in float32, each in a new process; the median of five."""

    def seconds(**parameters: int) -> float:
        command = [sys.executable, "-c", FIRST_CALL.format(**parameters)]
        return float(subprocess.check_output(command, cwd=Path(__file__).parent))

    measure.print_header("First call", "Free", "With a sum and a ball", "Ratio")
    for n in (20, 2000):
        times = np.median([[seconds(n=n, rows=rows) for rows in (0, 2)] for _ in range(5)], axis=0)
        measure.print_row(
            [f"n = {n:,}", *map(measure.duration, times), f"{times[1] / times[0]:.2f}"]
        )


if __name__ == "__main__":
    threadpoolctl.threadpool_limits(1)  # the peers' small matrices are slower on more
    measure.run_parts(cutest, control, large, first_call)
