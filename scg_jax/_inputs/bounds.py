"""Matches the user's bounds to the variables of x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.static_tree import is_array
from scg_jax._core.vectors import Vector
from scg_jax._core.warn import warn_caller
from scg_jax._inputs.layout import VariableLayout

Bounds = tuple[list[Any], list[Any]]  # the lower and upper limit of each variable


_FROM_SCIPY = "For a (low, high) for each variable, pass scipy.optimize.Bounds(*zip(*pairs))."


def as_pair(bounds: Any) -> Any:
    """Check that the bounds are None or (lower, upper), or make them so."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return from_scipy(bounds.lb, bounds.ub)
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    in_scipy_form = isinstance(bounds, list) and any(type(item) is tuple for item in bounds)
    if bounds is not None and (in_scipy_form or not is_pair):
        raise TypeError(
            "bounds must be (lower, upper), each None, a number or a pytree like x0, and not a "
            f"pair for each variable; got {bounds!r}. {_FROM_SCIPY}"
        )
    return bounds


def from_scipy(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """SciPy writes None for no limit, and gives one limit for all variables a length of 1."""

    def limits(side: np.ndarray, default: float) -> np.ndarray:
        side = np.where(side == np.array(None), default, side).astype(float)
        return side.reshape(()) if side.size == 1 else side

    return limits(np.asarray(lower), -np.inf), limits(np.asarray(upper), np.inf)


def _other_reading(bounds: Any, variables: list[Any]) -> str | None:
    """For two variables, SciPy takes two pairs as the range of each. None if that is no other."""
    if sum(variable.size for variable in variables) != 2:
        return None
    if isinstance(bounds, tuple) and all(map(is_array, bounds)):
        return None
    try:
        (a, b), (c, d) = np.array(bounds, float)
    except (TypeError, ValueError):
        return None
    if b == c or a > b or c > d:
        return None
    (a, b), (c, d) = bounds
    return (
        f"bounds is read as (lower, upper), which puts the two variables in [{a}, {c}] and "
        f"[{b}, {d}]. SciPy would read [{a}, {b}] and [{c}, {d}]. {_FROM_SCIPY} If (lower, upper) "
        "is meant, pass a tuple of two arrays."
    )


def match(bounds: Any, layout: VariableLayout, variables: list[Any]) -> Bounds | None:
    """Limits that are not traced are checked here, and rounded before JAX can narrow them."""
    if bounds is None or (bounds[0] is None and bounds[1] is None):
        return None
    variables = layout.kinds_in(variables)
    lower, upper = (
        _for_each_variable(name, limit, layout, default)
        for name, limit, default in zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True)
    )
    if doubt := _other_reading(bounds, variables):
        warn_caller(doubt)
    for index, limits in enumerate(zip(lower, upper, strict=True)):
        if any(isinstance(limit, jax.core.Tracer) for limit in limits):
            continue
        if _is_empty(*limits):
            raise ValueError(
                "bounds must satisfy lower <= upper, lower < inf and upper > -inf, with no NaN, "
                f"but for x0{layout.paths()[index]} lower is {limits[0]} and upper is {limits[1]}."
            )
        lower[index], upper[index] = _round_inward(*limits, variables[index].dtype)
    return lower, upper


def _round_inward(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """So that 1e-100 stays above 0, and 1 - 1e-12 below 1. Limits that would cross are left."""
    dtype = jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    info = jnp.finfo(dtype)

    def up(limit: np.ndarray) -> np.ndarray:
        rounded = limit.astype(dtype)
        rounded = np.where(rounded < limit, np.nextafter(rounded, dtype.type(np.inf)), rounded)
        # XLA takes a subnormal number for 0.
        return np.where(abs(rounded) < info.tiny, info.tiny * (limit > 0), rounded).astype(dtype)

    if all(isinstance(limit, jax.Array) and limit.dtype == dtype for limit in (lower, upper)):
        return lower, upper
    with np.errstate(over="ignore"):
        low, high = up(np.asarray(lower, float)), 0 - up(-np.asarray(upper, float))
    try:
        crossed = low > high
    except ValueError:
        return lower, upper  # the shapes disagree, which `fit` explains
    if not crossed.any():
        return np.asarray(low), np.asarray(high)
    nearest = [np.asarray(limit).astype(dtype) for limit in (lower, upper)]
    return np.where(crossed, nearest[0], low), np.where(crossed, nearest[1], high)


def fit(limits: list[Any], x: Vector, layout: VariableLayout) -> Vector:
    """One side's limits in the dtype and rank of each variable."""
    fitted = []
    for path, limit, leaf in zip(layout.paths(), limits, layout.kinds_in(x), strict=True):
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError(
                f"bounds need real variables, as complex numbers have no order, but x0{path} is "
                "complex. Optimise its real and imaginary parts as two arrays."
            )
        shape = (1,) * (leaf.ndim - limit.ndim) + limit.shape
        if len(shape) > leaf.ndim or any(n not in (1, m) for n, m in zip(shape, leaf.shape)):  # noqa: B905
            raise ValueError(
                f"bounds have shape {limit.shape} for x0{path}, which has shape {leaf.shape}."
            )
        limit = limit if limit.dtype == leaf.dtype else limit.astype(leaf.dtype)
        fitted.append(limit if limit.shape == shape else limit.reshape(shape))
    return layout.join(fitted, broadcasts=True)


def _is_empty(lower: Any, upper: Any) -> bool:
    lower, upper = np.asarray(lower), np.asarray(upper)
    try:
        return not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    except ValueError:
        return False  # the shapes disagree, which `fit` explains


def _for_each_variable(name: str, limit: Any, layout: VariableLayout, default: float) -> list[Any]:
    try:
        limits = layout.for_each_variable(limit)
        return [_as_real_array(default if limit is None else limit) for limit in limits]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"In bounds, {name} must be None, a real number or a pytree like x0: {error}. "
            + _FROM_SCIPY
        ) from error


def _as_real_array(limit: Any) -> Any:
    if not is_array(limit):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(limit))
        limit = jnp.asarray(limit) if traced else np.asarray(limit)
    if not (is_array(limit) and jnp.isdtype(limit.dtype, ("integral", "real floating"))):
        raise TypeError(f"got {limit!r}. Within an array, write inf for no limit")
    return limit
