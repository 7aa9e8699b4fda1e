"""Whether the arrays of a file make up a result. A `ValueError` says why they do not."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core import flattening
from scg_jax._core.status import Status
from scg_jax._inputs.layout import Role
from scg_jax._task.state import COUNTS

Shape = tuple[int, ...]


def _expect(arrays: dict[str, Any], name: str, shape: Shape | None, kind: Any = None) -> Any:
    """None stands for any shape that starts with the batch's."""
    array, batch = arrays[name], arrays["status"].shape
    wanted = batch + (array.shape[len(batch) :] if shape is None else shape)
    if array.shape != wanted:
        raise ValueError(f"it is damaged: {name} has shape {array.shape}, and not {wanted}")
    if kind is not None and not jax.dtypes.issubdtype(array.dtype, kind):
        raise ValueError(f"it is damaged: {name} has dtype {array.dtype}, not {kind.__name__}")
    return array


def check_constraints(arrays: dict[str, Any], count: int) -> None:
    feasible = _expect(arrays, "feasible", (), np.bool_)
    for place in range(count):
        shape = _expect(arrays, f"multipliers/{place}", None, jnp.floating).shape
        _expect(arrays, f"violations/{place}", shape[feasible.ndim :], jnp.floating)


def check_entries(arrays: dict[str, Any], roles: tuple[Role, ...], aux_count: int) -> None:
    batch, variables, expect = arrays["status"].shape, [], partial(_expect, arrays)
    for name in ("status", *COUNTS):
        expect(name, (), np.int32)
    expect("fun", (), jnp.floating)
    expect("undetermined", (), np.bool_)
    history = [name for name in arrays if name.startswith("history/")]
    rows = (arrays["history/fun"].shape[len(batch) :] or (1,))[:1] if history else ()
    for name in history:
        if not name.startswith("history/x/"):
            expect(name, rows, np.int32 if name.endswith(COUNTS) else jnp.floating)
    for place in range(aux_count):
        expect(f"aux/{place}", None)
    for place, role in enumerate(roles):
        x = expect(f"x/{place}", None, None if role is Role.PASSED else jnp.inexact)
        if not role.is_variable:
            continue
        # Saved again without x64, a masked float64 array is narrower than its gradient.
        shape, kind = x.shape[len(batch) :], jnp.inexact if role is Role.MASKED else x.dtype.type
        variables.append(jax.ShapeDtypeStruct(shape, x.dtype))
        expect(f"jac/{place}", shape, kind)
        if role is Role.MASKED:
            expect(f"mask/{place}", shape, np.bool_)
        for name, axes in ((f"x0/{place}", ()), (f"history/x/{place}", rows)):
            if name in arrays:
                expect(name, axes + shape, kind)
    n = flattening.size(variables)
    if not n:
        raise ValueError("it is damaged: x has no variables")
    if "hess_inv" in arrays or "rank" in arrays:
        expect("hess_inv", (n, n), jnp.floating)
        _require_within("rank", expect("rank", (), np.int32), -1, n)
    if "observations" in arrays or "scatter" in arrays:
        _require_within("observations", expect("observations", (), np.int32), 1, math.inf)
    if "scatter" in arrays:
        expect("scatter", (), jnp.floating)
    if "hops" in arrays or "count" in arrays:
        for name in ("hops", "count"):
            _require_within(name, expect(name, (), np.int32), 0, math.inf)
        if not (batch and any(name.startswith("x0/") for name in arrays)):
            raise ValueError("it is damaged: a search must have rows, and x0")
    _check_outcome(arrays)


def _check_outcome(arrays: dict[str, Any]) -> None:
    _require_within("status", arrays["status"], min(Status), max(Status))
    for name in COUNTS:
        _require_within(name, arrays[name], 0, math.inf)
    success = np.asarray(arrays["status"]) == Status.CONVERGED
    if np.any(success & ~np.isfinite(np.asarray(arrays["fun"]))):
        raise ValueError("it is damaged: status says CONVERGED where fun is not finite")
    if np.any(~success & np.asarray(arrays["undetermined"])):
        raise ValueError("it is damaged: undetermined is True where status is a failure")


def _require_within(name: str, array: Any, low: float, high: float) -> None:
    values = np.asarray(array)
    if (wrong := values[(values < low) | (values > high)]).size:
        raise ValueError(f"it is damaged: {name} holds {wrong[0]}, outside [{low}, {high}]")
