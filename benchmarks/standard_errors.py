"""The accuracy of `standard_errors` beside statsmodels in float64, and their cost in a batch.

Each cell is the largest relative error over the coefficients. "By hand" inverts `jax.hessian` at
the same solution.
Usage: python benchmarks/standard_errors.py
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import measure
import numpy as np
import statsmodels.api as sm

import scg_jax

FAMILIES = {
    "longley": "least squares",
    "copper": "least squares",
    "statecrime": "least squares",
    "spector": "logistic",
    "cpunish": "Poisson",
    "randhie": "Poisson",
}
LOSSES: dict[str, Callable[[Any, Any], Any]] = {
    "least squares": lambda z, y: (z - y) ** 2,
    "logistic": lambda z, y: jnp.logaddexp(0, z) - y * z,
    "Poisson": lambda z, y: jnp.exp(z) - y * z,
}
CURVES = 10_000


def reference(family: str, features: np.ndarray, y: np.ndarray) -> np.ndarray:
    if family == "least squares":
        return sm.OLS(y, features).fit().bse
    kind = sm.families.Binomial() if family == "logistic" else sm.families.Poisson()
    return sm.GLM(y, features, kind).fit(tol=1e-13).bse


def both_errors(family: str, features: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    def fun(beta: jax.Array) -> jax.Array:
        return jnp.sum(LOSSES[family](features @ beta, y))

    (m, n), is_squares = features.shape, family == "least squares"
    fit = scg_jax.minimize(fun, np.zeros(n), hess_inv=True)
    scale = 2 * fit.fun / (m - n) if is_squares else 1
    by_hand = jnp.sqrt(scale * jnp.diag(jnp.linalg.inv(jax.hessian(fun)(fit.x))))
    return fit.standard_errors(m if is_squares else None), by_hand


def accuracy() -> None:
    titles = ("float64", "float32", "By hand, in float32")
    measure.print_header("Data", "Model", "n", *titles)
    for name, family in FAMILIES.items():
        data = getattr(sm.datasets, name).load_pandas()
        features, y = sm.add_constant(np.asarray(data.exog, float)), np.asarray(data.endog, float)
        found = both_errors(family, features.astype(np.float32), y.astype(np.float32))
        with jax.enable_x64(True):
            found = (both_errors(family, features, y)[0], *found)
        expected = reference(family, features, y)
        cells = [f"{np.max(abs(np.asarray(errors) / expected - 1)):.0e}" for errors in found]
        measure.print_row([name, family, features.shape[1], *cells])


def cost() -> None:
    t = np.linspace(0, 4, 50, dtype=np.float32)
    noise = 0.02 * np.random.default_rng(0).normal(size=(CURVES, len(t)))
    observed = (3 * np.exp(-1.5 * t) + noise).astype(np.float32)

    def misfit(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    fit = partial(scg_jax.multistart, misfit, np.ones((CURVES, 3)), batched_args=(observed,))
    calls = [fit, lambda: fit(hess_inv=True).standard_errors(len(t)), partial(fit, time_limit=1e6)]
    for call in calls:
        call()
    plain, *others = measure.median_seconds(calls, budget=3)
    measure.print_header(f"{CURVES:,} curve fits", "With errors, over that", "With a time limit")
    measure.print_row([measure.duration(plain), *(f"{taken / plain:.2f}" for taken in others)])


if __name__ == "__main__":
    measure.print_machine()
    accuracy()
    cost()
