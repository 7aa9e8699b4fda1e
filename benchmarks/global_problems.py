"""Problems with many minima: standard functions, fits, and clusters.

A function whose lowest point would be the centre of its box is shifted, so that no method gains by
trying that. The lowest value of a fit is that of a local solve from the true parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.stats import ortho_group

CLUSTERS = {
    7: -16.505384,
    13: -44.326801,
    26: -108.315616,
    38: -173.928427,
    75: -397.492331,
}  # Wales and Doye


class Problem(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    lower: np.ndarray
    upper: np.ndarray
    lowest: float

    @property
    def target(self) -> float:
        return self.lowest + 1e-5 * max(1, abs(self.lowest))

    def start(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(self.lower, self.upper)


def cluster_energy(x: Any) -> Any:
    """Lennard and Jones's, of atoms whose coordinates are any array of 3 n numbers."""
    axes = x.reshape(-1, 3).T
    same = np.eye(axes.shape[1], dtype=x.dtype)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in axes)
    sixth = (1 - same) / (squares + same) ** 3
    return 2 * jnp.sum(sixth * (sixth - 1))


def cluster(atoms: int) -> Problem:
    side = 0.65 * atoms ** (1 / 3)  # about a tenth more than the cluster's radius
    return _in_cube(f"{atoms} atoms", cluster_energy, 3 * atoms, -side, side, CLUSTERS[atoms])


def _in_cube(name: str, fun: Any, n: int, lower: float, upper: float, lowest: float) -> Problem:
    return Problem(name, fun, np.full(n, float(lower)), np.full(n, float(upper)), lowest)


def _shifted(name: str, fun: Any, n: int, side: float, lowest: float = 0, turned=False) -> Problem:
    shift = np.random.default_rng(n).uniform(-0.4 * side, 0.4 * side, n)
    turn = ortho_group.rvs(n, random_state=0) if turned else None

    def moved(x: Any) -> Any:
        return fun(x - shift if turn is None else turn @ (x - shift))

    return _in_cube(f"{name}, n = {n}", moved, n, -side, side, lowest)


def rastrigin(x: Any) -> Any:
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def griewank(x: Any) -> Any:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def ackley(x: Any) -> Any:
    """With its kink rounded off."""
    radius = jnp.sqrt(jnp.mean(x**2) + 1e-4) - 1e-2
    return 20 + np.e - 20 * jnp.exp(-radius / 5) - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))


def levy(x: Any) -> Any:
    w = 1 + x / 4
    inner = (w[:-1] - 1) ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[:-1] + 1) ** 2)
    last = (w[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * w[-1]) ** 2)
    return jnp.sin(jnp.pi * w[0]) ** 2 + jnp.sum(inner) + last


def schwefel(x: Any) -> Any:
    return -jnp.sum(x * jnp.sin((x**2 + 1e-12) ** 0.25))


def michalewicz(x: Any) -> Any:
    return -jnp.sum(jnp.sin(x) * jnp.sin(np.arange(1, len(x) + 1) * x**2 / jnp.pi) ** 20)


def styblinski_tang(x: Any) -> Any:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def lunacek(x: Any) -> Any:
    """Two funnels, of which the wider is the higher."""
    width = 1 - 1 / (2 * np.sqrt(len(x) + 20) - 8.2)
    other = len(x) + width * jnp.sum((x + np.sqrt(5.25 / width)) ** 2)
    ripples = 10 * jnp.sum(1 - jnp.cos(2 * jnp.pi * (x - 2.5)))
    return jnp.minimum(jnp.sum((x - 2.5) ** 2), other) + ripples


def easom(x: Any) -> Any:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum(x**2))


def schaffer(x: Any) -> Any:
    return 0.5 + (jnp.sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + jnp.sum(x**2) / 1000) ** 2


def shubert(x: Any) -> Any:
    k = np.arange(1, 6)
    return jnp.prod(jnp.sum(k * jnp.cos((k + 1) * x[:, None] + k), axis=1))


def trefethen(x: Any) -> Any:
    """The fourth problem of the hundred-digit challenge."""
    u, v = x
    waves = jnp.exp(jnp.sin(50 * u)) + jnp.sin(60 * jnp.exp(v)) + jnp.sin(70 * jnp.sin(u))
    return waves + jnp.sin(jnp.sin(80 * v)) - jnp.sin(10 * (u + v)) + (u**2 + v**2) / 4


def whitley(x: Any) -> Any:
    valley = 100 * (x[:, None] ** 2 - x[None]) ** 2 + (1 - x[None]) ** 2
    return jnp.sum(valley**2 / 4000 - jnp.cos(valley) + 1)


def functions() -> list[Problem]:
    return [
        _shifted("Rastrigin", rastrigin, 30, 5.12),
        _shifted("Rastrigin, turned", rastrigin, 10, 5.12, turned=True),
        _shifted("Griewank", griewank, 10, 600),
        _shifted("Ackley", ackley, 30, 32),
        _shifted("Levy", levy, 30, 10),
        _shifted("Easom", easom, 2, 100, -1),
        _shifted("Schaffer", schaffer, 2, 100),
        _in_cube("Schwefel, n = 20", schwefel, 20, -500, 500, -418.9828873 * 20),
        _in_cube("Michalewicz, n = 10", michalewicz, 10, 0, np.pi, -9.6601517),
        _in_cube("Styblinski-Tang, n = 50", styblinski_tang, 50, -5, 5, -39.1661657 * 50),
        _in_cube("Lunacek, n = 10", lunacek, 10, -5.12, 5.12, 0),
        _in_cube("Shubert, n = 4", shubert, 4, -10, 10, -39303.550),
        _in_cube("Trefethen, n = 2", trefethen, 2, -10, 10, -3.3068686),
        _in_cube("Whitley, n = 5", whitley, 5, -10.24, 10.24, 0),
    ]


def _fit(
    name: str, model: Any, t: Any, noise: float, truth: Any, lower: Any, upper: Any
) -> Problem:
    truth, lower, upper = (np.array(part, float) for part in (truth, lower, upper))
    y = np.asarray(model(truth, t)) + noise * np.random.default_rng(1).normal(size=len(t))

    def squares(x: Any) -> Any:
        return jnp.sum((model(x, t) - y) ** 2)

    pair = jax.jit(jax.value_and_grad(squares))
    lowest = minimize(lambda x: [np.float64(part) for part in pair(x)], truth, jac=True).fun
    return Problem(name, squares, lower, upper, float(lowest))


def tones(x: Any, t: Any) -> Any:
    amplitude, frequency, phase = x.reshape(3, -1, 1)
    return jnp.sum(amplitude * jnp.sin(frequency * t + phase), axis=0)


def chirp(x: Any, t: Any) -> Any:
    return x[0] * jnp.sin(x[1] * t + x[2] * t**2 + x[3])


def modulated(x: Any, t: Any) -> Any:
    return x[0] * jnp.sin(x[1] * t + x[2] * jnp.sin(x[3] * t + x[4] * jnp.sin(x[5] * t)))


def peaks(x: Any, t: Any) -> Any:
    height, centre, width = x.reshape(3, -1, 1)
    return jnp.sum(height * jnp.exp(-(((t - centre) / width) ** 2)), axis=0)


def fits() -> list[Problem]:
    uneven, even = np.sort(np.random.default_rng(0).uniform(0, 100, 120)), np.linspace(0, 100, 200)
    turn, three = 2 * np.pi, [1.5, 1, 0.6, 2.3, 7.1, 4.4, 0.3, 2, 4]
    spectrum = [3, 1, 2, 0.7, 1.5, 12, 31, 36, 64, 88, 1.5, 1, 2, 0.8, 3]
    return [
        _fit("One frequency", tones, uneven, 0.7, [1, 37.3, 1], [0, 0, 0], [5, 100, turn]),
        _fit("Three frequencies", tones, uneven, 0.3, three, [0] * 9, np.repeat([5, 10, turn], 3)),
        _fit("A chirp", chirp, uneven, 0.3, [1, 1.7, 0.013, 2], [0] * 4, [3, 3, 0.03, turn]),
        _fit(
            "A modulated tone",
            modulated,
            np.linspace(0, turn, 101),
            0,
            [1, 5, -1.5, 4.8, 2, 4.9],
            [-6.4] * 6,
            [6.35] * 6,
        ),
        _fit(
            "Five peaks",
            peaks,
            even,
            0.05,
            spectrum,
            np.repeat([0, 0, 0.3], 5),
            np.repeat([5, 100, 10], 5),
        ),
    ]


def problems() -> list[Problem]:
    return [*functions(), *fits(), cluster(26)]
