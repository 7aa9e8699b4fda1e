"""What the solver needs to know of a function in order to plan."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Literal, subjaxprs

_OUTWARD = ("NamedAxisEffect", "ErrorEffect")


class JaxprSummary(NamedTuple):
    work: int  # roughly, the entries that it works out and the terms of its matrix products
    bytes: int  # of all the values that it works out
    matrix_sizes: frozenset[int]  # of the operands of its matrix products
    reverse_only: bool  # whether it holds a custom_vjp
    uses_outer_context: bool  # an axis or a check of a transformation around it
    calls_host: bool
    has_while_loop: bool


def summary_of(jaxpr: Any) -> JaxprSummary:
    values = [out.aval for equation in _equations(jaxpr) for out in equation.outvars]
    arrays = [value for value in values if hasattr(value, "dtype")]
    matrix_sizes = frozenset(
        operand.aval.size
        for equation in _equations(jaxpr)
        if equation.primitive.name == "dot_general"
        for operand in equation.invars
        if not isinstance(operand, Literal) and operand.aval.ndim > 1
    )
    return JaxprSummary(
        work=_work_of(jaxpr),
        bytes=sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays),
        matrix_sizes=matrix_sizes,
        reverse_only=holds(jaxpr, "custom_vjp"),
        uses_outer_context=any(type(effect).__name__ in _OUTWARD for effect in jaxpr.effects),
        calls_host=holds(jaxpr, ("pure_callback", "io_callback")),
        has_while_loop=holds(jaxpr, "while"),
    )


def holds(jaxpr: Any, prefix: str | tuple[str, ...]) -> bool:
    """Whether the name of any primitive in it begins so."""
    return any(equation.primitive.name.startswith(prefix) for equation in _equations(jaxpr))


def _work_of(jaxpr: Any) -> int:
    total = 0
    for equation in _equations(jaxpr):
        entries = sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        if equation.primitive.name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            entries *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif equation.primitive.name == "scan":
            entries += equation.params["length"] * _work_of(equation.params["jaxpr"])
        total += entries
    return total


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Those of nested functions and loops too."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)
