"""Checks the user's options."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core import scipy_hints
from scg_jax._core.static_tree import is_traced
from scg_jax._inputs.bounds import as_pair
from scg_jax._inputs.constraints import Constraint, as_constraints
from scg_jax._inputs.squares import SumOfSquares
from scg_jax._methods.base import Method
from scg_jax._methods.registry import resolve_method
from scg_jax._solver.settings import Limits
from scg_jax._task.implicit_options import Implicit

_LARGEST_COUNT = 2**31 - 1
DEFAULT_DERIVATIVE = Implicit()


def _function(name: str, value: Any) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be None or a function of the state, got {value!r}.")
    return value


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def _jac(name: str, value: Any) -> Any:
    if not (callable(value) or (isinstance(value, str) and value in ("reverse", "forward"))):
        raise ValueError(
            f'{name} must be "reverse", "forward" or a function jac(x, *args), got {value!r}.'
            + scipy_hints.for_jac(value)
        )
    return value


def _history(name: str, value: Any) -> Any:
    if not (isinstance(value, bool) or (isinstance(value, str) and value == "x")):
        raise ValueError(f'{name} must be False, True or "x", got {value!r}.')
    return value


def _derivative(name: str, value: Any) -> Implicit:
    if not (value is None or isinstance(value, Implicit)):
        raise TypeError(f"{name} must be None or an Implicit(...), got {value!r}.")
    return value or DEFAULT_DERIVATIVE


def _non_negative(name: str, value: Any) -> Any:
    if value is None:
        return None
    value = real_scalar(name, value, "None or a number >= 0")
    if is_traced(value):
        return value
    if not value >= 0:
        raise ValueError(f"{name} must be None or a number >= 0, got {value}.")
    return np.float64(value)


def _iterations(name: str, value: Any) -> Any:
    return as_count(name, value, least=0)


def _evaluations(name: str, value: Any) -> Any:
    return None if value is None else as_count(name, value, least=1)


def _file(name: str, value: Any) -> Path | None:
    """Checked now, as the first write comes a minute into the solve."""
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be None or the path of a file, got {value!r}.")
    path = Path(value).absolute()
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"{name} must name a file in a folder that can be written to, got {path}.")
    return path


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `minimize`, each with its check. Its signature gives their defaults."""

    fun: Callable[..., Any]
    method: Annotated[Method, lambda _, method: resolve_method(method)]
    gtol: Annotated[Any, _non_negative]
    maxiter: Annotated[Any, _iterations]
    maxfev: Annotated[Any, _evaluations]
    has_aux: Annotated[bool, _flag]
    jac: Annotated[str | Callable[..., Any], _jac]
    bounds: Annotated[Any, lambda _, bounds: as_pair(bounds)]
    fixed: Annotated[Any, lambda _, mask: mask]  # against x0, later
    constraints: Annotated[tuple[Constraint, ...], lambda _, given: as_constraints(given)]
    stop: Annotated[Callable[..., Any] | None, _function]
    callback: Annotated[Callable[..., Any] | None, _function]
    progress: Annotated[bool, _flag]
    history: Annotated[bool | str, _history]
    derivative: Annotated[Implicit, _derivative]
    hess_inv: Annotated[bool, _flag]
    time_limit: Annotated[float | None, _non_negative]
    checkpoint: Annotated[Path | None, _file]

    @classmethod
    def of(cls, fun: Any, keywords: Mapping[str, Any]) -> "Options":
        if not callable(fun):
            raise TypeError(f"fun must be a function fun(x, *args), got {fun!r}.")
        options = cls(fun, **{name: check(name, keywords[name]) for name, check in _CHECKS.items()})
        if isinstance(fun, SumOfSquares) and callable(options.jac):
            raise TypeError(
                "A sum of squares takes its Jacobian from autodiff, so leave jac out. To supply "
                "your own, give residuals a jax.custom_jvp."
            )
        if options.history and is_traced(options.maxiter):
            raise TypeError("maxiter sets the length of the history, so it cannot be traced.")
        if options.constraints and options.derivative.solve is not None:
            raise TypeError(
                "Implicit(solve=...) is given the Hessian alone, but under constraints a "
                "derivative needs the KKT system. Leave it out."
            )
        return options

    @property
    def limits(self) -> Limits:
        return Limits(self.gtol, self.maxiter, self.maxfev)


_CHECKS = {
    name: kind.__metadata__[0] for name, kind in Options.__annotations__.items() if name != "fun"
}


def check_limits(gtol: Any, maxiter: Any) -> Limits:
    return Limits(_non_negative("gtol", gtol), _iterations("maxiter", maxiter), None)


def real_scalar(name: str, value: Any, wanted: str) -> Any:
    """A Python number, unless the value is traced."""
    if isinstance(value, jax.Array | np.ndarray) and value.shape == ():
        if is_traced(value) and jnp.isdtype(value.dtype, ("integral", "real floating")):
            return value
        value = value if is_traced(value) else value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | numbers.Real):
        raise TypeError(f"{name} must be {wanted}, got {value!r}.")
    return value


def as_count(name: str, count: Any, least: int) -> Any:
    count = real_scalar(name, count, f"an integer >= {least}")
    if is_traced(count):
        return count.astype(jnp.int32)
    if not count >= least or min(count, _LARGEST_COUNT) % 1:
        raise ValueError(f"{name} must be an integer >= {least}, got {count}.")
    return np.int32(min(count, _LARGEST_COUNT))
