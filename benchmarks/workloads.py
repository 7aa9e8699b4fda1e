"""The problems that are timed. Their data is seeded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate


class Workload(NamedTuple):
    name: str
    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[Any, ...] = ()


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(positions: jax.Array) -> jax.Array:
    others = ~np.eye(len(positions), dtype=bool)
    squared = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1)
    inverse_sixth = jnp.where(others, squared, jnp.inf) ** -3
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def logistic_loss(weights: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    losses = jnp.logaddexp(0, -labels * (features @ weights))
    return jnp.mean(losses) + 0.5e-4 * jnp.sum(weights**2)


def total_variation(image: jax.Array, noisy: jax.Array) -> jax.Array:
    down, right = image[1:, :-1] - image[:-1, :-1], image[:-1, 1:] - image[:-1, :-1]
    return 0.5 * jnp.sum((image - noisy) ** 2) + 0.1 * jnp.sum(jnp.sqrt(down**2 + right**2 + 1e-3))


def _surface_area(inner: jax.Array, frame: jax.Array) -> jax.Array:
    height = frame + jnp.pad(inner, 1)
    down, right = height[1:, :-1] - height[:-1, :-1], height[:-1, 1:] - height[:-1, :-1]
    return jnp.sum(jnp.sqrt(1 + down**2 + right**2))


def _squared_error(x: jax.Array, matrix: jax.Array, targets: jax.Array) -> jax.Array:
    return 0.5 * jnp.mean((matrix @ x - targets) ** 2) + 0.5e-4 * jnp.sum(x**2)


def correlated_features(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Each column has a correlation of 0.9 with the one before."""
    features = rng.normal(size=(rows, columns))
    for column in range(1, columns):
        features[:, column] = 0.9 * features[:, column - 1] + 0.19**0.5 * features[:, column]
    return features


def particles() -> Workload:
    grid = np.stack(np.meshgrid(*[np.arange(4)] * 3), axis=-1).reshape(-1, 3)
    start = 1.1 * grid + 0.05 * np.random.default_rng(0).normal(size=grid.shape)
    return Workload("Lennard-Jones cluster", lennard_jones, jnp.asarray(start))


def logistic_regression(rows: int = 5000, columns: int = 200) -> Workload:
    rng = np.random.default_rng(0)
    features = correlated_features(rng, rows, columns)
    scores = features @ rng.normal(size=columns) / columns**0.5
    labels = np.sign(3 * scores + rng.logistic(size=rows))
    data = (jnp.asarray(features), jnp.asarray(labels))
    return Workload("logistic regression", logistic_loss, jnp.zeros(columns), data)


def ridge_regression(rows: int = 2000, columns: int = 1000) -> Workload:
    rng = np.random.default_rng(0)
    matrix = correlated_features(rng, rows, columns)
    targets = matrix @ rng.normal(size=columns) + rng.normal(size=rows)
    data = (jnp.asarray(matrix), jnp.asarray(targets))
    return Workload("ridge regression", _squared_error, jnp.zeros(columns), data)


def minimal_surface(side: int = 100) -> Workload:
    wave = 0.2 * side * np.sin(np.linspace(0, 2 * np.pi, side + 2))
    frame = np.zeros((side + 2, side + 2))
    frame[0], frame[-1] = wave, -wave
    return Workload(
        "minimal surface", _surface_area, jnp.zeros((side, side)), (jnp.asarray(frame),)
    )


def image_restoration(side: int = 1000) -> Workload:
    rng = np.random.default_rng(0)
    tile = np.arange(side) // 50
    clean = rng.random((tile[-1] + 1,) * 2)[tile][:, tile]
    noisy = jnp.asarray(clean + 0.1 * rng.normal(size=clean.shape))
    return Workload("image restoration", total_variation, noisy, (noisy,))


def _blur(image: jax.Array, transfer: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(image), image.shape)


def _blurred_misfit(image: jax.Array, seen: jax.Array, transfer: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((_blur(image, transfer) - seen) ** 2) + 0.5e-2 * jnp.sum(image**2)


def _frequencies_squared(side: int) -> jax.Array:
    """The eigenvalues of minus the five-point Laplacian on a periodic grid of spacing 1."""
    along = 4 * jnp.sin(jnp.pi * jnp.fft.fftfreq(side)) ** 2
    return along[:, None] + along[None, : side // 2 + 1]


def deblurring(side: int = 1000) -> Workload:
    """Bright tiles on a black ground, seen through a Gaussian blur of two pixels, with noise."""
    rng = np.random.default_rng(0)
    tile = np.arange(side) // 10
    clean = np.maximum(rng.normal(-0.5, 1, (tile[-1] + 1,) * 2), 0)[tile][:, tile]
    transfer = jnp.exp(-2 * _frequencies_squared(side))
    seen = _blur(clean, transfer) + 0.02 * rng.normal(size=clean.shape)
    return Workload("deblurring", _blurred_misfit, jnp.maximum(seen, 0), (seen, transfer))


def _elliptic_energy(u: jax.Array, source: jax.Array) -> jax.Array:
    """Scaled so that the gradient is the residual of -Laplacian(u) + 100 sinh(u) = source."""
    steps = (jnp.roll(u, 1, 0) - u) ** 2 + (jnp.roll(u, 1, 1) - u) ** 2
    return jnp.sum(0.5 * u.size * steps + 100 * jnp.cosh(u) - source * u)


def inverse_laplacian(g: jax.Array, source: jax.Array) -> jax.Array:
    """The inverse Hessian of the elliptic problem at u = 0."""
    return _blur(g, 1 / (g.size * _frequencies_squared(len(g)) + 100))


def elliptic(side: int) -> Workload:
    rows, columns = 2 * np.pi * np.mgrid[:side, :side] / side
    source = 1000 * np.sin(rows) * np.exp(np.cos(columns) + np.sin(rows + 2 * columns))
    return Workload("elliptic", _elliptic_energy, jnp.zeros((side, side)), (jnp.asarray(source),))


def poisson_residuals(layers: list[Any], points: jax.Array, source: jax.Array) -> jax.Array:
    def solution(x: jax.Array) -> jax.Array:
        hidden = x[None]
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        return (1 - x**2) * (hidden @ layers[-1][0] + layers[-1][1])[0]

    return jax.vmap(jax.grad(jax.grad(solution)))(points) - source


def _poisson_loss(layers: list[Any], points: jax.Array, source: jax.Array) -> jax.Array:
    return jnp.mean((0.1 * poisson_residuals(layers, points, source)) ** 2)


def physics_informed(width: int) -> Workload:
    """A network of two hidden layers, fitted to u'' of u = sin(pi x) + 0.3 sin(4 pi x)."""
    rng, points = np.random.default_rng(0), np.linspace(-1, 1, 128)
    source = -(np.pi**2) * (np.sin(np.pi * points) + 4.8 * np.sin(4 * np.pi * points))
    sizes = [(1, width), (width, width), (width, 1)]
    layers = [(rng.normal(size=size) / size[0] ** 0.5, np.zeros(size[1])) for size in sizes]
    start, data = jax.tree.map(jnp.asarray, (layers, (points, source)))
    return Workload("physics-informed network", _poisson_loss, start, data)


def lotka_volterra(k: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Prey and predators from (1, 1), with noise."""

    def field(y: np.ndarray, _: float) -> list[float]:
        return [k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]]

    path = scipy.integrate.odeint(field, np.ones(2), times)
    return path + 0.05 * np.random.default_rng(0).normal(size=path.shape)


def single_solves() -> list[Workload]:
    return [
        Workload("Rosenbrock", rosenbrock, jnp.array([-1.2, 1.0])),
        Workload("short chained Rosenbrock", rosenbrock, jnp.zeros(20)),
        Workload("chained Rosenbrock", rosenbrock, jnp.zeros(100)),
        particles(),
        logistic_regression(),
        ridge_regression(),
        minimal_surface(),
        image_restoration(),
    ]


class Batch(NamedTuple):
    name: str
    fun: Callable[..., jax.Array]
    x0s: jax.Array
    args: tuple[Any, ...] = ()
    batched_args: tuple[Any, ...] = ()


def rosenbrock_starts(count: int) -> Batch:
    starts = np.random.default_rng(0).uniform(-2, 2, (count, 2))
    return Batch("Rosenbrock, n = 2", rosenbrock, jnp.asarray(starts))


def _decay_misfit(x: jax.Array, times: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.sum((x[0] * jnp.exp(-x[1] * times) + x[2] - observed) ** 2)


def curve_fits(count: int) -> Batch:
    """Slow decays are nearly straight lines, which makes their fits far worse conditioned."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 4, 32)
    height, rate, offset = 10 ** rng.uniform([0, -0.7, -1], [1, 0.7, 0], (count, 3)).T[..., None]
    observed = height * np.exp(-rate * times) + offset + 0.02 * rng.normal(size=(count, 32))
    data = (jnp.asarray(times),), (jnp.asarray(observed),)
    return Batch("curve fits, n = 3", _decay_misfit, jnp.ones((count, 3)), *data)


def clusters(count: int) -> Batch:
    corners = np.stack(np.meshgrid(*[np.arange(2)] * 3), axis=-1).reshape(-1, 3)
    starts = 1.2 * corners + np.random.default_rng(0).uniform(-0.3, 0.3, (count, 8, 3))
    return Batch("Lennard-Jones cluster, n = 24", lennard_jones, jnp.asarray(starts))


def _robust_misfit(x: jax.Array, matrix: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sqrt(1 + (matrix @ x - targets) ** 2))


def shared_matrix(count: int) -> Batch:
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(256, 64)) / 8
    targets = rng.normal(size=(count, 64)) @ matrix.T + rng.standard_t(2, (count, 256))
    data = (jnp.asarray(matrix),), (jnp.asarray(targets),)
    return Batch("shared matrix, n = 64", _robust_misfit, jnp.zeros((count, 64)), *data)


def batches(count: int) -> list[Batch]:
    return [build(count) for build in (rosenbrock_starts, curve_fits, clusters, shared_matrix)]
