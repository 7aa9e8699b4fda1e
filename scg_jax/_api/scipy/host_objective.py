"""An objective as SciPy's users write it, as functions of NumPy arrays that count their calls."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scg_jax._api.scipy.autodiff import Autodiff, try_autodiff
from scg_jax._api.scipy.differences import Differences, Estimate
from scg_jax._tracing.call import CallContext

SAME_VALUE = 1e-5  # relative; it allows for an objective that holds an iterative solver


class HostObjective:
    """The gradient comes from `jac`, else from JAX if `fun` returns a JAX array, else by steps."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        args: tuple[Any, ...],
        x0: np.ndarray,
        differences: Differences,
        call: CallContext,
    ) -> None:
        self._fun, self._jac, self._args, self._differences = fun, jac, args, differences
        self._call = call
        self._autodiff: Autodiff | None = None
        first = fun(x0.copy(), *args)
        self.nfev, self.njev = 1, 0
        self._start: tuple[Any, Any] | None = (first, None)
        if jac is None and isinstance(first, jax.Array):
            self._autodiff = try_autodiff(fun, x0, args, call)
        if self._autodiff is not None:
            self._start = self._autodiff.first
        self._at_x0 = x0.copy(), _as_float(self._start[0])
        is_narrow = getattr(self._start[0], "dtype", None) == np.float32
        self.dtype: Any = np.dtype(np.float32 if is_narrow else np.float64)
        self.jac_error = 0.0  # what rounding may have done to the last gradient
        if self.by_differences:
            self._start = (first, self._first_differences(x0, _as_float(first)))

    @property
    def by_differences(self) -> bool:
        return self._jac is None and self._autodiff is None

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        if self._autodiff is not None:
            return float(self._autodiff.value(x))
        return _as_float(self._fun(x.copy(), *self._args))

    def value_and_jac(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The first call must be at x0."""
        self.njev += 1
        if self._start is not None:
            (value, jac), self._start = self._start, None
        elif self._autodiff is not None:
            self.nfev += 1
            value, jac = self._autodiff.value_and_jac(x)
        else:
            value, jac = self.value(x), None
        value = _as_float(value)
        return value, _as_vector(self._untraced_jac(x, value) if jac is None else jac, x)

    def has_changed(self, x: np.ndarray, value: float) -> bool:
        """Whether its values at x0 and at x are no longer those that the solve saw."""
        if self._autodiff is not None and not self._call.calls_python:  # it has kept its data
            return False
        floor = np.finfo(self.dtype).eps * abs(self._at_x0[1])
        return any(
            not math.isclose(self.value(point), old, rel_tol=SAME_VALUE, abs_tol=floor)
            for point, old in (self._at_x0, (x, value))
        )

    def _untraced_jac(self, x: np.ndarray, value: float) -> Any:
        if self._jac is not None:
            return self._jac(x.copy(), *self._args)
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        return self._estimate(x, value).gradient

    def _estimate(self, x: np.ndarray, value: float) -> Estimate:
        fun = _FunWithArgs(self._fun, self._args)
        estimate = self._differences.gradient(fun, x, value, self.dtype)
        self.nfev, self.jac_error = self.nfev + estimate.values.size, estimate.error
        return estimate

    def _first_differences(self, x0: np.ndarray, value: float) -> np.ndarray | None:
        """They also show whether the values are float32 that has been turned into a float."""
        if not np.isfinite(value):
            return None
        estimate = self._estimate(x0, value)
        with np.errstate(over="ignore"):
            is_narrow = np.array_equal(estimate.values.astype(np.float32), estimate.values)
        if (
            not (is_narrow and estimate.values.size)
            or self.dtype == np.float32
            or self._differences.absolute_step is not None
        ):
            return estimate.gradient
        self.dtype = np.dtype(np.float32)
        return self._estimate(x0, value).gradient


class _FunWithArgs:
    """`fun` with its arguments, in a form that a pool of processes can pickle."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._fun, self._args = fun, args

    def __call__(self, x: np.ndarray) -> float:
        return _as_float(self._fun(x, *self._args))


def _as_float(value: Any) -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, tuple):
        raise ValueError("fun must return a real scalar. If it returns (f, g), pass jac=True.")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind in "cOSU":
        raise ValueError(f"fun must return a real scalar, but returned {value!r}.")
    return float(array.item())


def _as_vector(jac: Any, x: np.ndarray) -> np.ndarray:
    vector = np.array(jac, np.float64).ravel()
    if vector.shape != x.shape:
        raise ValueError(f"jac returned shape {np.shape(jac)}, but x0 has shape {x.shape}.")
    return vector
