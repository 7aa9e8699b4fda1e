"""Judges an answer to a `Trap` in float64, by the Hessian's eigenvalues and by a polish."""

import itertools
import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from traps import Trap

DENSE = 1000  # variables, up to which all eigenvalues are worked out


class Judge:
    def __init__(self, trap: Trap, dtype: np.dtype) -> None:
        self._trap, self._dtype, self._eps = trap, dtype, float(np.finfo(dtype).eps)
        self._evaluate = jax.jit(jax.value_and_grad(trap.fun))

        def multiply(x: Any, columns: Any, *data: Any) -> Any:
            def product(column: Any) -> Any:
                return jax.jvp(lambda x: jax.grad(trap.fun)(x, *data), (x,), (column,))[1]

            return jax.lax.map(product, columns.T).T

        self._multiply = jax.jit(multiply)

    def is_minimum(self, x: np.ndarray, start: np.ndarray, data: list[np.ndarray]) -> bool:
        """No curvature is negative, and f is as low as nearby, but for the cost of rounding x."""
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = jax.device_put([array.astype(float) for array in data])
            value, gradient = self._value_and_gradient(x, data)
            rows = self._multiply(x, np.ones((len(x), 1)), *data)
            if not all(np.isfinite(part).all() for part in (value, gradient, rows)):
                return False
            is_free = True if self._trap.lower is None else (x > self._trap.lower) | (gradient <= 0)
            lowest, way_down = self._lowest_curvature(x, is_free * np.ones(len(x)), data)
            best = self._polished(x + 1e-3 * way_down * (lowest < 0), data)
            least, rounded, first = (
                self._value_and_gradient(np.asarray(point, float), data)[0]
                for point in (best, best.astype(self._dtype), start)
            )
            value_beside = self._least_along_axes(x, gradient, data)
        allowed = self._eps**0.5 * abs(least) + (30 * self._eps) ** 2 * abs(first)
        if value_beside < value - allowed:  # which the rounding of no other variable can excuse
            return False
        allowed += 3 * np.nan_to_num(max(rounded - least, 0), posinf=0)
        return lowest > -(self._eps**0.5) and value <= least + allowed

    def _value_and_gradient(self, x: np.ndarray, data: Any) -> tuple[float, np.ndarray]:
        value, gradient = self._evaluate(x, *data)
        return float(value) if np.isfinite(value) else np.inf, np.array(gradient)

    def _lowest_curvature(self, x: np.ndarray, free: np.ndarray, data: Any) -> tuple[float, Any]:
        """Over the largest, and its direction."""

        def multiply(columns: np.ndarray) -> np.ndarray:
            return free[:, None] * np.asarray(self._multiply(x, free[:, None] * columns, *data))

        if len(x) <= DENSE:
            values, columns = np.linalg.eigh(np.nan_to_num(multiply(np.eye(len(x)))))
            return values[0] / abs(values).max(), columns[:, 0]
        guess = np.random.default_rng(0).normal(size=(len(x), 1))
        (low,), way = scipy.sparse.linalg.lobpcg(multiply, guess.copy(), largest=False, maxiter=100)
        (high,), _ = scipy.sparse.linalg.lobpcg(multiply, guess, maxiter=10)
        return low / max(abs(low), abs(high)), way[:, 0]

    def _least_along_axes(self, x: np.ndarray, gradient: np.ndarray, data: Any) -> float:
        """Moves one of the steepest variables alone, as a polish cannot beside a very stiff one."""
        values = []
        for index, share in itertools.product(np.argsort(-abs(gradient * x))[:4], (1e-3, 3e-2)):
            moved = x.copy()  # it keeps its sign, and so stays within the bounds
            moved[index] -= share * abs(x[index]) * np.sign(gradient[index])
            values.append(self._value_and_gradient(moved, data)[0])
        return min(values)

    def _polished(self, x: np.ndarray, data: Any) -> np.ndarray:
        lower, hint = self._trap.lower, self._trap.answer
        found = scipy.optimize.minimize(
            self._value_and_gradient,
            x if hint is None else hint(*map(np.asarray, data)),
            args=(data,),
            jac=True,
            method="L-BFGS-B",
            bounds=None if lower is None else scipy.optimize.Bounds(lower),
            options={"ftol": 0, "gtol": 0, "maxfun": 500 if len(x) <= DENSE else 100},
        )
        return found.x
