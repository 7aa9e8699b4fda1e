"""Recognises common functions of JAX's own whose derivative rule is a new object in each trace.

They read no outside data, so what was once learned from such a rule holds for every later call.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from scg_jax._tracing.outline import holds


def stock_name(params: dict[str, Any]) -> Hashable | None:
    """A lasting name for the rule of a `custom_jvp` call, if it is one of these."""
    name = _places(params)
    if name is None or name not in _stock_names():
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
        unary = (jax.nn.relu, jax.nn.relu6, jax.nn.softmax, special.log_ndtr, special.logit)
        return [function(x) for function in unary], special.xlogy(x, x), special.xlog1py(x, x)

    equations = jax.make_jaxpr(use_all)(np.ones(1, np.float32)).eqns
    return frozenset(_places(equation.params) for equation in equations)
