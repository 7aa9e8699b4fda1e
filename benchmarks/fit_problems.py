"""The problems of fits.py."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import workloads


class Fits(NamedTuple):
    name: str
    residuals: Callable[[jax.Array, jax.Array], jax.Array]
    starts: jax.Array
    observed: jax.Array  # a row for each start
    share_their_data: bool = False


def decays(count: int = 10_000) -> Fits:
    rng, times = np.random.default_rng(0), np.linspace(0, 4, 50)

    def residuals(p: jax.Array, observed: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * times) + p[2] - observed

    height, rate, offset = rng.uniform([1, 0.5, -1], [5, 3, 1], (count, 3)).T[..., None]
    observed = height * np.exp(-rate * times) + offset + 0.02 * rng.normal(size=(count, 50))
    starts = np.stack([observed[:, 0], np.ones(count), observed[:, -1]], axis=1)
    return Fits(f"{count:,} decays", residuals, *jax.device_put((starts, observed)))


def spectrum(count: int = 20, seed: int = 0) -> Fits:
    """Twenty overlapping Gaussian peaks on a sloping baseline, from rough guesses."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 100, 700)

    def model(p: Any, xp: Any) -> Any:
        heights, centres, widths = p[:60].reshape(3, 20)
        shapes = xp.exp(-(((grid[:, None] - centres) / widths) ** 2) / 2)
        return xp.sum(heights * shapes, axis=1) + p[60] + p[61] * grid

    centres = np.linspace(5, 95, 20) + rng.uniform(-0.8, 0.8, 20)
    truth = np.r_[rng.uniform(1, 5, 20), centres, rng.uniform(0.7, 1.4, 20), 0.5, 0.01]
    observed = model(truth, np) + 0.05 * rng.normal(size=700)
    starts = np.tile(np.r_[np.full(20, 2.0), centres, np.ones(20), 0, 0], (count, 1))
    starts[:, 20:40] += 0.5 * rng.normal(size=(count, 20))
    data = jax.device_put((starts, np.tile(observed, (count, 1))))
    return Fits(f"20 peaks from {count} starts", lambda p, y: model(p, jnp) - y, *data, True)


def network() -> tuple[Any, ...]:
    """Half the sum of these squares is the mean square of a tenth of the equation's residual."""
    _, _, x0, args = workloads.physics_informed(30)

    def residuals(layers: Any, points: jax.Array, source: jax.Array) -> jax.Array:
        return workloads.poisson_residuals(layers, points, source) * (2 / len(points)) ** 0.5 / 10

    return residuals, x0, args


def broyden_tridiagonal(x: jax.Array) -> jax.Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def likelihoods() -> Iterator[tuple[Any, ...]]:
    """The name, objective, start and bounds of each, on data that statsmodels ships."""
    from statsmodels import datasets  # which is slow to import

    firms = datasets.grunfeld.load_pandas().data
    invest, value, capital = (
        firms[name].to_numpy().reshape(11, 20) for name in ("invest", "value", "capital")
    )

    def mixed(p: jax.Array) -> jax.Array:
        """A random intercept for each firm, integrated out."""
        misfit, years = invest - p[0] - p[1] * value - p[2] * capital, invest.shape[1]
        means, within, between = misfit.mean(axis=1), p[3] ** 2, p[3] ** 2 + years * p[4] ** 2
        squares = jnp.sum((misfit - means[:, None]) ** 2) / within
        logs = len(means) * ((years - 1) * jnp.log(within) + jnp.log(between))
        return (squares + years * jnp.sum(means**2) / between + logs) / 2

    lower = np.r_[np.full(3, -np.inf), 1e-3, 0]
    yield "mixed model, Grunfeld's firms", mixed, np.array([0, 0, 0, 100.0, 100]), (lower, np.inf)

    grades = datasets.spector.load_pandas()
    features, passed = np.c_[np.ones(32), grades.exog], grades.endog.to_numpy()

    def logistic(p: jax.Array) -> jax.Array:
        return jnp.sum(jnp.logaddexp(0, features @ p) - passed * (features @ p))

    yield "logistic, Spector and Mazzeo's grades", logistic, np.zeros(4), (-np.inf, np.inf)

    strikes = datasets.strikes.load_pandas().data
    days, output = strikes["duration"].to_numpy(), strikes["iprod"].to_numpy()

    def weibull(p: jax.Array) -> jax.Array:
        z = p[2] * (np.log(days) - jnp.log(p[0]) - p[1] * output)
        return jnp.sum(jnp.exp(z) - z - jnp.log(p[2]))

    lower = np.array([1e-3, -np.inf, 1e-3])
    yield "Weibull, Kennan's strikes", weibull, np.array([10.0, 0, 1]), (lower, np.inf)
