"""Checks the user's options."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core import scipy_hints
from scg_jax._inputs.bounds import as_pair
from scg_jax._methods.base import Method
from scg_jax._methods.registry import resolve_method, split_preconditioner
from scg_jax._solver.settings import Limits
from scg_jax._task.implicit_options import Implicit

_LARGEST_COUNT = 2**31 - 1
_DEFAULT_DERIVATIVE = Implicit()


class Options(NamedTuple):
    """Checked options."""

    fun: Callable[..., Any]
    method: Method
    preconditioner: Callable[..., Any] | None  # apart from the method, as it is traced
    bounds: Any
    limits: Limits
    has_aux: bool
    jac: str | Callable[..., Any]
    stop: Callable[..., Any] | None
    callback: Callable[..., Any] | None
    progress: bool
    history: bool | str
    history_length: int | None  # maxiter again, where it has to be static
    derivative: Implicit


def check_options(
    fun: Any,
    method: Any,
    gtol: Any,
    maxiter: Any,
    maxfev: Any,
    has_aux: Any,
    jac: Any,
    bounds: Any,
    stop: Any,
    callback: Any,
    progress: Any,
    history: Any,
    derivative: Any,
) -> Options:
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {fun!r}.")
    for name, function in (("stop", stop), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be None or a function of the state, got {function!r}.")
    for name, flag in (("has_aux", has_aux), ("progress", progress)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    if not (callable(jac) or (isinstance(jac, str) and jac in ("reverse", "forward"))):
        raise ValueError(
            f'jac must be "reverse", "forward" or a function jac(x, *args), got {jac!r}.'
            + scipy_hints.for_jac(jac)
        )
    if not (isinstance(history, bool) or (isinstance(history, str) and history == "x")):
        raise ValueError(f'history must be False, True or "x", got {history!r}.')
    if not (derivative is None or isinstance(derivative, Implicit)):
        raise TypeError(f"derivative must be None or an Implicit(...), got {derivative!r}.")
    limits = check_limits(gtol, maxiter, maxfev)
    if history and _is_traced(maxiter):
        raise TypeError("maxiter sets the length of the history, so it cannot be traced.")
    length = int(limits.maxiter) if history else None
    bounds = as_pair(bounds)
    method, preconditioner = split_preconditioner(resolve_method(method))
    return Options(
        fun,
        method,
        preconditioner,
        bounds,
        limits,
        bool(has_aux),
        jac,
        stop,
        callback,
        bool(progress),
        history,
        length,
        derivative or _DEFAULT_DERIVATIVE,
    )


def check_limits(gtol: Any, maxiter: Any, maxfev: Any) -> Limits:
    return Limits(
        gtol=None if gtol is None else _tolerance(gtol),
        maxiter=_count("maxiter", maxiter, least=0),
        maxfev=None if maxfev is None else _count("maxfev", maxfev, least=1),
    )


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _real_scalar(name: str, value: Any, wanted: str) -> Any:
    """A Python number, unless the value is traced."""
    if isinstance(value, jax.Array | np.ndarray) and value.shape == ():
        if _is_traced(value) and jnp.isdtype(value.dtype, ("integral", "real floating")):
            return value
        value = value if _is_traced(value) else value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | numbers.Real):
        raise TypeError(f"{name} must be {wanted}, got {value!r}.")
    return value


def _tolerance(gtol: Any) -> Any:
    gtol = _real_scalar("gtol", gtol, "None or a number >= 0")
    if _is_traced(gtol):
        return gtol
    if not gtol >= 0:
        raise ValueError(f"gtol must be None or a number >= 0, got {gtol}.")
    return np.float64(gtol)


def _count(name: str, count: Any, least: int) -> Any:
    count = _real_scalar(name, count, f"an integer >= {least}")
    if _is_traced(count):
        return count.astype(jnp.int32)
    if not count >= least or min(count, _LARGEST_COUNT) % 1:
        raise ValueError(f"{name} must be an integer >= {least}, got {count}.")
    return np.int32(min(count, _LARGEST_COUNT))
