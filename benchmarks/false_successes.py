"""A sweep for false successes, with default options.

The first table is of sums of squares: random fits, valleys and saddles, with every variable
multiplied by a factor between 1e-6 and 1e6, and f by another. A success is false if SciPy's
Levenberg-Marquardt, in float64 and from just beside the answer, lowers f by over 5% and by more
than rounding explains. The second is of `traps`, of up to 100,000 variables, for `judge` to decide.
Usage: python benchmarks/false_successes.py {float32 | float64} [part of a family's name ...]
With --least-squares it makes the first table alone, by that function.
"""

import collections
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import measure
import numpy as np
import scipy.optimize
from judge import Judge
from traps import TRAPS, Trap

import scg_jax

PRECISION_LIMIT = scg_jax.Status.PRECISION_LIMIT
# "Flagged" is `undetermined`, and "there" is at a right answer.
OUTCOMES = (
    "Right",
    "Right, flagged",
    "Failed",
    "Failed there, at the precision limit",
    "Failed there",
    "False, flagged",
    "False",
)
MAXITER = 3000  # for a trap, as one of 100,000 variables may crawl
TIMES = np.linspace(0.1, 5, 40)
Draw = tuple[np.ndarray, tuple[np.ndarray, ...]]  # a start, and the data


class Family(NamedTuple):
    name: str
    residuals: Callable[..., Any]  # of (xp, x, *data)
    draw: Callable[[np.random.Generator], Draw]
    count: int = 250


def fit(name: str, model: Callable[..., Any], typical: list[float]) -> Family:
    """Noise of up to 10%, or none, and a start that is off by a factor of up to 2."""

    def draw(rng: np.random.Generator) -> Draw:
        truth = typical * 2 ** rng.uniform(-0.5, 0.5, len(typical))
        clean = model(np, truth, TIMES)
        noise = 10 ** rng.uniform(-5, -1) * (rng.random() < 0.8) * np.std(clean)
        start = truth * 2 ** rng.uniform(-1, 1, len(truth))
        return start, (TIMES, clean + noise * rng.normal(size=len(TIMES)))

    return Family(name, lambda xp, p, t, y: model(xp, p, t) - y, draw)


def linear(n: int, count: int) -> Family:
    def draw(rng: np.random.Generator) -> Draw:
        left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
        matrix = left * np.geomspace(1, 10 ** -rng.uniform(0, 5 if n < 100 else 3), n) @ right
        noise = 10 ** rng.uniform(-6, 0) * rng.normal(size=2 * n)
        return np.zeros(n), (matrix, matrix @ rng.normal(size=n) + noise)

    return Family(f"linear, n = {n}", lambda xp, x, matrix, y: matrix @ x - y, draw, count)


def valley(n: int, count: int) -> Family:
    def residuals(xp: Any, x: Any, steepness: Any) -> Any:
        return xp.concatenate([1 - x[::2], steepness * (x[1::2] - x[::2] ** 2)])

    def draw(rng: np.random.Generator) -> Draw:
        return rng.uniform(-1, 1, n), (10 ** rng.uniform(1, 5, ()),)

    return Family(f"valley, n = {n}", residuals, draw, count)


def ridge(n: int, count: int) -> Family:
    """Double wells, some of which start on the ridge between their minima."""

    def residuals(xp: Any, x: Any, weights: Any, pull: Any) -> Any:
        return xp.concatenate([weights * (x**2 - 1), pull * (x[1:] ** 2 - x[:-1] ** 2)])

    def draw(rng: np.random.Generator) -> Draw:
        start = rng.normal(size=n) * (rng.random(n) < rng.random())
        return start, (10 ** rng.uniform(-1, 1, n), rng.random(()))

    return Family(f"saddle, n = {n}", residuals, draw, count)


def factorisation(rows: int, count: int) -> Family:
    """Of rank 2, with one or both pairs of factors starting at 0."""

    def residuals(xp: Any, x: Any, target: Any) -> Any:
        left, right = x.reshape(2, rows, 2)
        return (left @ right.T - target).ravel()

    def draw(rng: np.random.Generator) -> Draw:
        target = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, rows))
        start = rng.normal(size=(2, rows, 2)) * [rng.integers(2), 0]
        return start.ravel(), (target + 0.1 * rng.normal(size=target.shape),)

    return Family(f"factorisation, n = {4 * rows}", residuals, draw, count)


FAMILIES = [
    fit("decay", lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2], [5, 0.5, 1]),
    fit(
        "two decays",
        lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        [1, 0.5, 2, 2],
    ),
    fit("peak", lambda xp, p, t: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3], [3, 2.5, 1, 1]),
    fit("sigmoid", lambda xp, p, t: p[0] / (1 + xp.exp(p[1] - p[2] * t)), [10, 3, 1.5]),
    fit(
        "rational", lambda xp, p, t: (p[0] + p[1] * t) / (1 + p[2] * t + p[3] * t**2), [1, 3, 1, 1]
    ),
    fit("shifted power", lambda xp, p, t: p[0] * (p[1] + t) ** -p[2], [100, 10, 1]),
    fit("redundant", lambda xp, p, t: p[0] * p[1] * xp.exp(p[2] - p[3] * t), [1, 2, 0.5, 1]),
    linear(8, 250),
    linear(60, 50),
    valley(2, 250),
    valley(10, 250),
    valley(200, 20),
    ridge(6, 250),
    ridge(200, 20),
    factorisation(4, 250),
    factorisation(40, 10),
]


def is_settled(family: Family, x: np.ndarray, data: Any, eps: float, most: int) -> bool:
    def residuals(x: np.ndarray) -> np.ndarray:
        return family.residuals(np, x, *data)

    beside = x + 1e-6 * np.random.default_rng(0).normal(size=len(x))  # or it would stay on a saddle
    with np.errstate(all="ignore"):
        polished = scipy.optimize.least_squares(
            residuals, beside, method="lm", x_scale="jac", ftol=1e-14, gtol=1e-15, max_nfev=most
        )
    rounding = (30 * eps) ** 2 * np.sum((np.abs(polished.jac) @ np.abs(polished.x)) ** 2)
    return bool(np.sum(residuals(x) ** 2) <= 1.05 * 2 * polished.cost + rounding)


def outcome(result: scg_jax.Result, is_right: bool) -> str:
    if result.success:
        return ("Right" if is_right else "False") + ", flagged" * bool(result.undetermined)
    if not is_right:
        return "Failed"
    return "Failed there" + ", at the precision limit" * (result.status == PRECISION_LIMIT).item()


def sweep(family: Family, dtype: np.dtype, as_squares: bool = False) -> collections.Counter[str]:
    """How often each of the `OUTCOMES` came about."""

    def fun(x: jax.Array, units: jax.Array, weight: jax.Array, *data: jax.Array) -> jax.Array:
        return weight * jnp.sum(family.residuals(jnp, x / units, *data) ** 2)

    def residuals(x: jax.Array, units: jax.Array, weight: jax.Array, *data: jax.Array) -> Any:
        return jnp.sqrt(weight) * family.residuals(jnp, x / units, *data)

    objective = scg_jax.sum_of_squares(residuals) if as_squares else fun
    found = collections.Counter[str]()
    for seed in range(family.count):
        rng = np.random.default_rng(seed)
        start, data = family.draw(rng)
        units, weight = 10 ** rng.uniform(-6, 6, len(start)), 10 ** rng.uniform(-6, 6)
        units, weight, *data = (np.asarray(array, dtype) for array in (units, weight, *data))
        result = scg_jax.minimize(objective, start * units, (units, weight, *data))
        x = np.asarray(result.x, float) / units
        data = [array.astype(float) for array in data]
        most = 20_000 if result.success else 1000  # evaluations, which a failure would use up
        found[outcome(result, is_settled(family, x, data, np.finfo(dtype).eps, most))] += 1
    return found


def sweep_trap(trap: Trap, dtype: np.dtype) -> collections.Counter[str]:
    """Every other solve is in random units: powers of two, which keep the data exact."""

    def fun(x: jax.Array, units: jax.Array, *data: jax.Array) -> jax.Array:
        return trap.fun(x / units, *data)

    judge, found = Judge(trap, dtype), collections.Counter[str]()
    bounds = None if trap.lower is None else (trap.lower, None)
    for seed in range(trap.count):
        rng = np.random.default_rng(seed)
        start, data = trap.draw(rng)
        units = 2.0 ** (rng.integers(-20, 21, len(start)) * (seed % 2))
        units, start, *data = (np.asarray(array, dtype) for array in (units, start, *data))
        result = scg_jax.minimize(
            fun, start * units, (units, *data), bounds=bounds, maxiter=MAXITER
        )
        is_right = judge.is_minimum(np.asarray(result.x, float) / units, start, data)
        found[outcome(result, is_right and (trap.is_attained or result.undetermined))] += 1
    return found


def print_table(families: list[Any], run: Callable[..., Any], dtype: np.dtype) -> None:
    measure.print_header("Family", "Solves", *OUTCOMES)
    totals = collections.Counter[str]()
    for family in families:
        totals += (found := run(family, dtype))
        name = family.name + ", x >= 0" * (getattr(family, "lower", None) is not None)
        measure.print_row([name, found.total(), *(found[key] for key in OUTCOMES)])
        jax.clear_caches()
    measure.print_row(["all", totals.total(), *(totals[key] for key in OUTCOMES)])


def main() -> None:
    words = [word for word in sys.argv[1:] if word != "--least-squares"]
    dtype, parts = np.dtype(words[0]), words[1:] or [""]
    jax.config.update("jax_enable_x64", dtype == np.float64)
    tables: list[Any] = [(FAMILIES, sweep), (TRAPS, sweep_trap)]
    if "--least-squares" in sys.argv:
        tables = [(FAMILIES, partial(sweep, as_squares=True))]
    for families, run in tables:
        chosen = [family for family in families if any(part in family.name for part in parts)]
        print_table(chosen, run, dtype)


if __name__ == "__main__":
    main()
