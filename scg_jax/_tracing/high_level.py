"""Looks into JAX's high-level operations, which `jax.experimental.hijax` defines.

Such an operation is a Python object that can expand itself into ordinary equations, and whose
methods are its derivative rules. JAX makes `custom_root` one, and under its upgrade flags
`custom_jvp`, `custom_vjp` and `checkpoint` too.
"""

from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr


def object_of(equation: Any) -> Any:
    """The high-level operation that it applies, or None."""
    for param in equation.params.values():
        if hasattr(param, "expand") and hasattr(param, "params"):
            return param
    return None


def kind_of(equation: Any) -> str:
    """Unlike a class, this is the same for a notebook's cell that is run again."""
    operation = object_of(equation)
    return equation.primitive.name if operation is None else type(operation).__qualname__


def params_of(equation: Any) -> dict[str, Any]:
    operation = object_of(equation)
    return equation.params if operation is None else operation.params


def has_backward_rule(equation: Any) -> bool:
    """Forward mode cannot pass through one."""
    return "bwd" in params_of(equation)


def holds_code(operation: Any) -> bool:
    """Whether its parameters leave open what it does, as they do not for `jnp.searchsorted`."""
    return not type(operation).__module__.startswith("jax.") or any(
        isinstance(param, Jaxpr | ClosedJaxpr) or (callable(param) and not isinstance(param, type))
        for param in operation.params.values()
    )


def expansion(equation: Any) -> Any:
    """A jaxpr that computes its value, or None if there is none on plain arrays."""
    kinds = [atom.aval for atom in equation.invars]
    if any(kind.is_high for kind in kinds + [out.aval for out in equation.outvars]):
        return None
    try:
        with equation.ctx.manager:
            return jax.make_jaxpr(
                lambda *operands: equation.primitive.to_lojax(*operands, **equation.params)
            )(*kinds)
    except Exception:  # JAX raises it again if it ever needs the value
        return None
