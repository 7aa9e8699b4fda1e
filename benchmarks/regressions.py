"""Regressions on the data that scikit-learn and statsmodels ship, unscaled, with a column of ones.

Each comes with the coefficients that its own package's Newton or QR solver finds in float64.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from sklearn import datasets, linear_model


class Regression(NamedTuple):
    name: str
    fun: Callable[..., jax.Array]
    args: tuple[np.ndarray, ...]
    expected: np.ndarray

    def error(self, x: Any) -> float:
        """Relative to the largest coefficient."""
        x = np.array(x, float)
        if x.ndim == 2:  # a constant added to every intercept changes nothing
            x[-1] += self.expected[-1].mean() - x[-1].mean()
        return float(np.abs(x - self.expected).max() / np.abs(self.expected).max())


def squares(w: jax.Array, features: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((features @ w - y) ** 2)


def gaussian(p: jax.Array, features: jax.Array, y: jax.Array) -> jax.Array:
    """The last variable is log sigma."""
    return len(y) * p[-1] + squares(p[:-1], features, y) * jnp.exp(-2 * p[-1]) / 2


def binomial(w: jax.Array, features: jax.Array, hits: jax.Array, tries: jax.Array) -> jax.Array:
    scores = features @ w
    return jnp.sum(tries * jnp.logaddexp(0, scores) - hits * scores)


def logistic(w: jax.Array, features: jax.Array, y: jax.Array) -> jax.Array:
    return binomial(w, features, y, 1) + jnp.sum(w[:-1] ** 2) / 2


def softmax(w: jax.Array, features: jax.Array, one_hot: jax.Array) -> jax.Array:
    return -jnp.sum(one_hot * jax.nn.log_softmax(features @ w)) + jnp.sum(w[:-1] ** 2) / 2


def poisson(w: jax.Array, features: jax.Array, y: jax.Array) -> jax.Array:
    scores = features @ w
    return jnp.sum(jnp.exp(scores) - y * scores)


def _with_ones(features: Any) -> np.ndarray:
    return np.c_[np.asarray(features, float), np.ones(len(features))]


def _shipped(name: str) -> tuple[np.ndarray, np.ndarray]:
    data = getattr(sm.datasets, name).load()
    return _with_ones(data.exog), np.asarray(data.endog, float)


def _least_squares(name: str, features: np.ndarray, y: np.ndarray) -> Regression:
    return Regression(f"{name}, squares", squares, (features, y), sm.OLS(y, features).fit().params)


def _classifier(name: str) -> Regression:
    features, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a tolerance this tight is not reached
        model = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-13, max_iter=500)
        model.fit(features, y)
    expected = np.c_[model.coef_, model.intercept_].T
    if y.max() == 1:
        args = (_with_ones(features), 1.0 * y)
        return Regression(f"{name}, logistic", logistic, args, expected[:, 0])
    args = (_with_ones(features), np.eye(y.max() + 1)[y])
    return Regression(f"{name}, softmax", softmax, args, expected)


def _glm(y: np.ndarray, features: np.ndarray, family: Any) -> np.ndarray:
    return sm.GLM(y, features, family=family).fit(tol=1e-13).params


def load() -> Iterator[Regression]:
    features, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    diabetes = _least_squares("diabetes", _with_ones(features), y)
    yield diabetes
    log_sigma = np.log(np.std(diabetes.args[0] @ diabetes.expected - y))
    expected = np.r_[diabetes.expected, log_sigma]
    yield Regression("diabetes, Gaussian", gaussian, diabetes.args, expected)
    for name in ("longley", "stackloss", "copper", "scotland", "statecrime", "engel", "ccard"):
        yield _least_squares(name, *_shipped(name))
    for name in ("breast_cancer", "iris", "wine", "digits"):
        yield _classifier(name)
    for name in ("cpunish", "committee", "randhie"):
        features, y = _shipped(name)
        expected = _glm(y, features, sm.families.Poisson())
        yield Regression(f"{name}, Poisson", poisson, (features, y), expected)
    for name in ("star98", "spector", "fair"):
        features, y = _shipped(name)
        counts = y if y.ndim == 2 else 1.0 * np.c_[y > 0, y == 0]
        expected = _glm(counts, features, sm.families.Binomial())
        args = (features, counts[:, 0], counts.sum(1))
        yield Regression(f"{name}, binomial", binomial, args, expected)
