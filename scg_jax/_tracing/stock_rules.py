"""Recognises common functions of JAX's own whose derivative rule is a new object in each trace.

Their rules read nothing that their values do not, so what was once traced of one holds for later
calls.
"""

import functools
import pkgutil
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from scg_jax._tracing import high_level
from scg_jax._tracing.equality import closed_over

WRAPPERS = 3  # at most, between a high-level operation and the rule as it was written
# With the number of inputs. The commonest come first, as each is traced only when it is reached.
STOCK = (
    ("jax.numpy:logaddexp", 2),
    *((f"jax.nn:{name}", 1) for name in ("relu", "softmax", "logsumexp", "relu6", "log1mexp")),
    *((f"jax.scipy.special:{name}", 2) for name in ("xlogy", "xlog1py")),
    *((f"jax.scipy.special:{name}", 1) for name in ("log_ndtr", "logit")),
)


def stock_name(equation: Any) -> Hashable | None:
    """A lasting name for the rule of a `custom_jvp` call, if it is one of these."""
    name = _places(equation)
    kind = high_level.kind_of(equation)
    is_stock = name and any(name in _names_in(*function, kind) for function in STOCK)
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
def _names_in(function: str, inputs: int, _kind: str) -> frozenset[Hashable]:
    """For each kind of equation, as JAX's settings decide which one a rule is traced to."""
    apply = pkgutil.resolve_name(function)
    traced = jax.make_jaxpr(lambda x: apply(*[x] * inputs))(np.ones(1, np.float32))
    return frozenset(map(_places, traced.eqns))
