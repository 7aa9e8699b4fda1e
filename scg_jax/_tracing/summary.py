"""What the solver needs to know of a function in order to plan."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Literal, jaxprs_in_params

from scg_jax._tracing import high_level

_OUTWARD = ("NamedAxisEffect", "ErrorEffect")


class JaxprSummary(NamedTuple):
    work: int  # roughly, the entries that it works out and the terms of its matrix products
    bytes: int  # of all the values that it works out
    matrix_sizes: frozenset[int]  # of the operands of its matrix products
    reverse_only: bool  # whether it holds a backward rule, as a custom_vjp does
    uses_outer_context: bool  # an axis or a check of a transformation around it
    calls_host: bool
    has_while_loop: bool


def summary_of(jaxpr: Any) -> JaxprSummary:
    equations = list(equations_in(jaxpr))
    names = {equation.primitive.name for equation in equations}
    values = [out.aval for equation in equations for out in equation.outvars]
    arrays = [value for value in values if hasattr(value, "dtype")]
    matrix_sizes = frozenset(
        operand.aval.size
        for equation in equations
        if equation.primitive.name == "dot_general"
        for operand in equation.invars
        if not isinstance(operand, Literal) and operand.aval.ndim > 1
    )
    return JaxprSummary(
        work=sum(map(_work_of, equations)),
        bytes=sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays),
        matrix_sizes=matrix_sizes,
        reverse_only=any(map(high_level.has_backward_rule, equations)),
        uses_outer_context=any(type(effect).__name__ in _OUTWARD for effect in jaxpr.effects),
        calls_host=not names.isdisjoint(("pure_callback", "io_callback")),
        has_while_loop="while" in names,
    )


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """Those of nested functions and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        nested = list(jaxprs_in_params(equation.params))
        if jaxpr.is_high and high_level.object_of(equation) is not None:
            nested.append(high_level.expansion(equation))
        for inner in filter(None, nested):
            yield from equations_in(inner)


def work_in(equation: Any) -> int:
    """With all that is nested in it."""
    nested = (inner for jaxpr in jaxprs_in_params(equation.params) for inner in equations_in(jaxpr))
    return _work_of(equation) + sum(map(_work_of, nested))


def _work_of(equation: Any) -> int:
    """Of what is nested in it, only a scan's further turns count."""
    entries = sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        entries *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    elif equation.primitive.name == "scan":
        turn = sum(map(_work_of, equations_in(equation.params["jaxpr"])))
        entries += equation.params["length"] * turn
    return entries
