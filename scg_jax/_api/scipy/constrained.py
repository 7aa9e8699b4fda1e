"""`scipy_method` under constraints, which is `minimize` on functions that call the host."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._api.minimize import minimize
from scg_jax._api.scipy.bridge import Bridge
from scg_jax._api.scipy.differences import Differences
from scg_jax._api.scipy.host_loop import HostIterate
from scg_jax._api.scipy.host_objective import HostObjective
from scg_jax._core.status import Status
from scg_jax._inputs.constraints import Constraint, as_constraints
from scg_jax._inputs.tables import is_sparse
from scg_jax._task.result import Result
from scg_jax._task.state import State


def solve(
    objective: HostObjective,
    x0: np.ndarray,
    args: tuple[Any, ...],
    given: Any,
    differences: Differences,
    review: Callable[[HostIterate, bool], Status],
    **options: Any,
) -> tuple[HostIterate, Result]:
    bridge, listed = Bridge(), given if isinstance(given, list | tuple) else [given]
    constraints = [
        _for_jax(item, converted, x0, args, differences, bridge)
        for item, converted in zip(listed, as_constraints(listed), strict=True)
    ]
    fun = bridge.differentiable(objective.value, objective.value_and_jac, ())
    last_nit, verdict = -1, Status.RUNNING

    def is_stopped(entries: np.ndarray) -> tuple[bool]:
        nonlocal last_nit, verdict
        value, nit, x, jac = entries[0], int(entries[1]), *np.split(entries[2:], 2)
        if verdict == Status.RUNNING:
            verdict = review(HostIterate(x, value, jac, nit, Status.RUNNING), nit > last_nit)
        last_nit = nit
        return (verdict != Status.RUNNING,)

    def stop(state: State) -> Any:
        entries = jnp.concatenate([jnp.stack([state.fun, state.nit]), state.x, state.jac])
        return bridge.call(is_stopped, [()], entries)[0] != 0

    def run() -> Result:
        with jax.enable_x64(True):
            narrowed = lambda x: fun(x).astype(objective.dtype)  # noqa: E731
            return jax.device_get(
                minimize(narrowed, x0, constraints=constraints, stop=stop, **options)
            )

    found = bridge.run(run)
    status = verdict if found.status == Status.STOPPED else Status(int(found.status))
    end = HostIterate(
        np.array(found.x), float(found.fun), np.array(found.jac), int(found.nit), status
    )
    return end, found


def _for_jax(
    item: Any,
    converted: Constraint,
    x0: np.ndarray,
    args: tuple[Any, ...],
    differences: Differences,
    bridge: Bridge,
) -> Constraint:
    """Its slopes come from its `jac`, else from JAX if it returns a JAX array, else by steps."""
    if isinstance(item, Constraint):
        return Constraint(lambda x: item.fun(x, *args), item.lower, item.upper)
    if hasattr(item, "A"):
        return converted
    if isinstance(item, Mapping):
        fun, jac, own_args = item["fun"], item.get("jac"), item.get("args", ())
    else:
        fun, jac, own_args = item.fun, item.jac, ()
    first = fun(x0.copy(), *own_args)
    if isinstance(first, jax.Array) and not callable(jac):
        with contextlib.suppress(Exception), jax.enable_x64(True):
            jax.eval_shape(jax.jacrev(converted.fun), x0)
            return converted
    size, dtype = np.size(first), np.result_type(np.asarray(first).dtype, np.float32)

    def values(x: np.ndarray) -> np.ndarray:
        return np.array(fun(x.copy(), *own_args), np.float64).reshape(size)

    def values_and_jac(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here = values(x)
        if not callable(jac):
            return here, differences.jacobian(values, x, here, dtype)
        matrix = jac(x.copy(), *own_args)
        matrix = np.array(matrix.toarray() if is_sparse(matrix) else matrix, np.float64, ndmin=2)
        if matrix.shape != (size, x.size):
            raise ValueError(f"A constraint's jac has shape {matrix.shape}, not {size, x.size}.")
        return here, matrix

    rows = bridge.differentiable(values, values_and_jac, (size,))
    return Constraint(lambda x: rows(x).astype(dtype), converted.lower, converted.upper)
