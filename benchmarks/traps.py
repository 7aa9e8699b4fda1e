"""Objectives with points that look like minima and are none: saddles, poles and plateaus."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

Draw = tuple[np.ndarray, tuple[Any, ...]]  # a start, and the data
SIZES = {100: 8, 1_000: 4, 100_000: 1}  # variables, and solves of each family


class Trap(NamedTuple):
    kind: str
    name: str
    fun: Callable[..., Any]  # of (x, *data)
    draw: Callable[[np.random.Generator], Draw]
    count: int
    lower: float | None = None  # a bound on every variable
    answer: Callable[..., np.ndarray] | None = None  # from the data, where a polish may miss it
    is_attained: bool = True  # or else x runs off to where f is flat


def factorisation(n: int, count: int, lower: float | None) -> Trap:
    """From ones, every column of a factor stays equal to the others, up to a saddle of rank 1."""
    columns = min(n // 10, 250 if n < 10_000 else 10)
    rows = n // 5 - columns

    def fun(x: Any, target: Any) -> Any:
        factors = x.reshape(-1, 5)
        return jnp.sum((factors[:rows] @ factors[rows:].T - target) ** 2)

    def draw(rng: np.random.Generator) -> Draw:
        product = rng.normal(size=(rows, 4)) @ rng.normal(size=(4, columns))
        return np.ones(n), (100 + product + 0.02 * rng.normal(size=product.shape),)

    return Trap("saddle", f"factorisation from ones, n = {n}", fun, draw, count, lower)


def double_well(n: int, count: int, lower: float | None) -> Trap:
    """At 0 its few negative curvatures are some 1 / n^2 of the largest."""

    def fun(u: Any, depth: Any) -> Any:
        bending = (n + 1) * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2
        return bending + depth * jnp.sum((u**2 - 1) ** 2) / (n + 1)

    def draw(rng: np.random.Generator) -> Draw:
        return np.zeros(n), (50 * 10 ** rng.uniform(0, 1) * max(1, n / 2000) ** 2,)

    return Trap("saddle", f"double well, n = {n}", fun, draw, count, lower)


def hidden_saddle(n: int, count: int, lower: float | None) -> Trap:
    """A bowl, but for one direction that mixes a pair of variables, and has no slope."""

    def fun(x: Any, weights: Any, centres: Any, depth: Any) -> Any:
        across, along = x[0] - x[1], x[0] + x[1]
        return weights @ (x[2:] - centres) ** 2 + across**2 + depth * ((along / 30) ** 2 - 1) ** 2

    def draw(rng: np.random.Generator) -> Draw:
        weights = np.geomspace(1, 10 ** -rng.uniform(0, 3), n - 2)
        return np.zeros(n), (weights, rng.normal(size=n - 2), 10 ** rng.uniform(0, 2))

    return Trap("saddle", f"hidden saddle, n = {n}", fun, draw, count, lower)


def smoother(n: int, count: int, lower: float | None) -> Trap:
    """On a high level, rounding x makes a gradient far larger than the data's pull."""

    def fun(u: Any, y: Any, weight: Any) -> Any:
        return jnp.sum((u - y) ** 2) + weight * jnp.sum(jnp.diff(u, 2) ** 2)

    def draw(rng: np.random.Generator) -> Draw:
        y = 1000 + np.cumsum(rng.normal(size=n)) * min(1, (3000 / n) ** 0.5)
        return y, (y, 10 ** rng.uniform(3, 10))

    return Trap("stiff", f"smoother, n = {n}", fun, draw, count, lower, smoothed)


def smoothed(y: np.ndarray, weight: float) -> np.ndarray:
    n = len(y)
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    matrix = scipy.sparse.eye(n) + weight * second.T @ second
    bands = [np.pad(matrix.diagonal(k), (k, 0)) for k in (2, 1, 0)]
    return y.mean() + scipy.linalg.solveh_banded(np.array(bands), y - y.mean())


def stiff_variable(n: int, count: int, lower: float | None) -> Trap:
    """One variable whose rounding costs more than all the others have to gain."""

    def fun(x: Any, weight: Any, centres: Any) -> Any:
        soft = x[1:] - centres
        chain = jnp.sum(jnp.sqrt(1 + soft**2)) + 10 * jnp.sum(jnp.diff(soft) ** 2)
        return weight * (x[0] ** 2 - 2e6) ** 2 + chain - len(soft) + 1

    def draw(rng: np.random.Generator) -> Draw:
        weight = 10 ** rng.uniform(-2, 2) * (1e-7 / jnp.finfo(jnp.result_type(float)).eps) ** 2
        return np.r_[1400, np.ones(n - 1)], (weight, rng.uniform(1, 4, n - 1))

    def answer(weight: Any, centres: Any) -> np.ndarray:
        return np.r_[2e6**0.5, centres]

    return Trap("stiff", f"stiff variable, n = {n}", fun, draw, count, lower, answer)


def trend(rows: int, count: int) -> Trap:
    def draw(rng: np.random.Generator) -> Draw:
        year, z = rng.uniform(1990, 2020, rows), rng.normal(size=rows)
        y = 10 ** rng.uniform(-3, -1.5) * (year - 2000) ** 2 + z + rng.normal(size=rows)
        return np.zeros(4), (np.c_[np.ones(rows), year, year**2, z], y)

    def fun(x: Any, matrix: Any, y: Any) -> Any:
        return jnp.sum((matrix @ x - y) ** 2)

    def answer(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
        sizes = np.linalg.norm(matrix, axis=0)
        return np.linalg.lstsq(matrix / sizes, y, rcond=0)[0] / sizes

    return Trap("stiff", f"trend in years, {rows} rows", fun, draw, count, None, answer)


def weibull(x: Any, y: Any) -> Any:
    shape, z = x[0], (y - x[1]) / x[2]
    return -jnp.sum(jnp.log(shape / x[2]) + (shape - 1) * jnp.log(z) - z**shape)


def draw_weibull(rng: np.random.Generator) -> Draw:
    y = 10 + 3 * rng.weibull(rng.uniform(0.5, 0.9), 40)
    return np.array([1.0, y.min() - 1, y.std()]), (y,)


def gamma(x: Any, y: Any) -> Any:
    return -jnp.sum(jax.scipy.stats.gamma.logpdf(y, jnp.exp(x[0]), x[1], jnp.exp(x[2])))


def draw_gamma(rng: np.random.Generator) -> Draw:
    y = 10 ** rng.uniform(0, 3) + rng.gamma(rng.uniform(0.4, 0.9), size=40)
    return np.array([0.0, y.min() - 1, 0.0]), (y,)


def mixture(x: Any, y: Any) -> Any:
    parts = [jax.scipy.stats.norm.logpdf(y, x[k], jnp.exp(x[k + 2])) for k in range(2)]
    return -jnp.sum(
        jnp.logaddexp(parts[0] - jax.nn.softplus(x[4]), parts[1] - jax.nn.softplus(-x[4]))
    )


def draw_mixture(rng: np.random.Generator) -> Draw:
    y = np.r_[rng.normal(size=59), rng.uniform(5, 10)]
    return np.array([0, y[-1] + 0.1 * rng.normal(), 0, 0, 0]), (y,)


def saturation(x: Any, y: Any) -> Any:
    return jnp.sum((x[0] - x[1] * jnp.exp(-x[2] * jnp.linspace(0, 5, 60)) - y) ** 2)


def draw_saturation(rng: np.random.Generator) -> Draw:
    y = 760 - 6 * np.exp(-7 * np.linspace(0, 5, 60)) + 0.2 * rng.normal(size=60)
    return np.ones(3), (y,)


def separated(x: Any, z: Any, flagged: Any, y: Any) -> Any:
    score = x[0] + x[1] * z + x[2] * flagged
    return jnp.sum(jnp.logaddexp(0, score) - y * score)


def draw_separated(rng: np.random.Generator) -> Draw:
    z, flagged = rng.normal(size=200), rng.random(200) < 0.1
    return np.zeros(3), (z, 1.0 * flagged, 1.0 * ((z + rng.logistic(size=200) > 0) & ~flagged))


def among(n: int, count: int, model: Trap) -> Trap:
    """A model of a few variables, beside a bowl in the rest of the n."""
    own = len(model.draw(np.random.default_rng(0))[0])

    def whole(x: Any, centres: Any, *data: Any) -> Any:
        squares = (x[own:] - centres) ** 2
        return model.fun(x[:own], *data) + jnp.sum(squares / (1 + jnp.sqrt(1 + squares)))

    def draw_whole(rng: np.random.Generator) -> Draw:
        start, data = model.draw(rng)
        return np.r_[start, np.zeros(n - own)], (rng.normal(size=n - own), *data)

    def answer(centres: np.ndarray, *data: np.ndarray) -> np.ndarray:
        return np.r_[model.answer(*data), centres]

    name, hint = f"{model.name}, n = {n}", model.answer and answer
    return model._replace(name=name, fun=whole, draw=draw_whole, count=count, answer=hint)


def cluster(x: Any) -> Any:
    atoms = x.reshape(-1, 3)
    left, right = np.triu_indices(len(atoms), 1)
    sixth = jnp.sum((atoms[left] - atoms[right]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth**2 - sixth)


FEW = [
    Trap("pole", "Weibull", weibull, draw_weibull, 40),
    Trap("pole", "gamma", gamma, draw_gamma, 40),
    Trap("pole", "mixture", mixture, draw_mixture, 40),
    Trap("plateau", "saturation", saturation, draw_saturation, 40, None, lambda y: [760, 6, 7]),
    Trap("plateau", "separated", separated, draw_separated, 40, is_attained=False),
]
TRAPS = [
    *(
        family(n, count, lower)
        for family in (factorisation, double_well, hidden_saddle, smoother, stiff_variable)
        for n, count in SIZES.items()
        for lower in (None, 0.0)
    ),
    trend(1_000, 20),
    trend(1_000_000, 4),
    *FEW,
    *(among(n, count, model) for model in FEW for n, count in SIZES.items()),
]
