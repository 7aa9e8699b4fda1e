"""Compiles an objective that was written for SciPy, if JAX can trace and differentiate it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.aliasing import snapshot
from scg_jax._core.programs import call_compiled
from scg_jax._inputs.arguments import check_data, trace
from scg_jax._inputs.derivatives import to_objective
from scg_jax._inputs.objective import Objective
from scg_jax._tracing.call import CallContext


class Autodiff:
    """The objective as it is now, however its data changes later."""

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...],
        call: CallContext,
        x64: bool,
    ) -> None:
        def scalar(_: Any, args: tuple[Any, ...], x: list[Any]) -> Any:
            return jnp.reshape(fun(x[0], *args), ()), []

        self._call, self._x64 = call, x64
        with jax.enable_x64(x64):
            recording = trace("fun", scalar, [], args, [x0])
            self._objective = snapshot(to_objective(recording, None, False, [x0], call))
            self.first = self.value_and_jac(x0)

    def value(self, x: np.ndarray) -> Any:
        return self._run(Objective.value, x)

    def value_and_jac(self, x: np.ndarray) -> tuple[Any, Any]:
        (value, _), (jac,) = self._run(Objective.outputs_and_jac, x)
        return value, jac

    def _run(self, program: Callable[..., Any], x: np.ndarray) -> Any:
        with jax.enable_x64(self._x64):
            return self._call.finish(call_compiled(program, self._objective, [x]))


def try_autodiff(
    fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...], call: CallContext
) -> Autodiff | None:
    """`fun` is known to run as plain Python, so any error here comes from tracing it."""
    for x64 in (True, False):  # some JAX code takes no float64 beside its float32 data
        try:
            found = Autodiff(fun, x0, args, call, x64)
        except Exception:
            continue
        with jax.enable_x64(x64):
            check_data("args", args)
        return found
    return None
