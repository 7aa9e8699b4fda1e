"""Recognises common functions of JAX's own whose derivative rule is a new object in each trace.

Their rules read nothing that their values do not, so what was once traced of one holds for later
calls.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from scg_jax._tracing.summary import holds


def stock_name(params: dict[str, Any]) -> Hashable | None:
    """A lasting name for the rule of a `custom_jvp` call, if it is one of these."""
    name = _places(params)
    if name is None or params["num_consts"] or name not in _stock_names():
        return None
    # A user's wrapper around one of them is reported under that one's name.
    return None if holds(params["call_jaxpr"].jaxpr, "custom_jvp") else name


def _places(params: dict[str, Any]) -> Hashable | None:
    """Where the function and its rule are written."""
    if "jvp_jaxpr_fun" not in params:
        return None
    parts = params["call_jaxpr"].jaxpr, params["jvp_jaxpr_fun"]
    return tuple(part.debug_info.func_src_info for part in parts)


@functools.cache
def _stock_names() -> frozenset[Hashable]:
    from jax.scipy import special

    def use_all(x: jax.Array) -> Any:
        unary: Any = (jax.nn.relu, jax.nn.relu6, jax.nn.softmax, jax.nn.log1mexp, special.logsumexp)
        unary += (special.log_ndtr, special.logit)
        binary = (jax.numpy.logaddexp, special.xlogy, special.xlog1py)
        return [function(x) for function in unary], [function(x, x) for function in binary]

    equations = jax.make_jaxpr(use_all)(np.ones(1, np.float32)).eqns
    return frozenset(_places(equation.params) for equation in equations)
