"""Recognises common functions of JAX's own whose derivative rule is a new object in each trace.

Their rules read nothing that their values do not, so what was once traced of one holds for later
calls.
"""

import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from scg_jax._tracing import high_level
from scg_jax._tracing.equality import closed_over

WRAPPERS = 3  # at most, between a high-level operation and the rule as it was written


def stock_name(equation: Any) -> Hashable | None:
    """A lasting name for the rule of a `custom_jvp` call, if it is one of these."""
    name = _places(equation)
    is_stock = name and name in _stock_names(high_level.kind_of(equation))
    return name if is_stock else None


def _places(equation: Any) -> Hashable | None:
    """Where the function and its rule are written."""
    params = high_level.params_of(equation)
    if "jvp_rule" in params:
        return _code_in(params["jvp_rule"], WRAPPERS)
    if "jvp_jaxpr_fun" not in params or params["num_consts"]:
        return None
    parts = params["call_jaxpr"].jaxpr, params["jvp_jaxpr_fun"]
    return tuple(part.debug_info.func_src_info for part in parts)


def _code_in(item: Any, depth: int) -> tuple[Any, ...]:
    """That of a function, and of the functions that it closes over."""
    if isinstance(item, tuple):
        return tuple([code for part in item for code in _code_in(part, depth)])
    if not (depth and isinstance(item, types.FunctionType)):
        return ()
    code = item.__code__
    return (code.co_filename, code), *_code_in(tuple(closed_over(item)), depth - 1)


@functools.cache
def _stock_names(_kind: str) -> frozenset[Hashable]:
    """For each kind of equation, as JAX's settings decide which one a rule is traced to."""
    from jax.scipy import special

    def use_all(x: jax.Array) -> Any:
        unary: Any = (jax.nn.relu, jax.nn.relu6, jax.nn.softmax, jax.nn.log1mexp, special.logsumexp)
        unary += (special.log_ndtr, special.logit)
        binary = (jax.numpy.logaddexp, special.xlogy, special.xlog1py)
        return [function(x) for function in unary], [function(x, x) for function in binary]

    return frozenset(map(_places, jax.make_jaxpr(use_all)(np.ones(1, np.float32)).eqns))
