"""Takes a jaxpr apart into a graph and its data: arrays, numbers, rules and callbacks.

Two jaxprs whose graphs are equal compute the same from the same data. What is inside an equation
of an unknown kind stays there, and counts in the comparison by value.
"""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from scg_jax._core import shards
from scg_jax._tracing.equality import comparable, contents, definition
from scg_jax._tracing.graph import (
    Callback,
    Constant,
    DerivativeRule,
    Graph,
    Key,
    Number,
    Operand,
    Operation,
)
from scg_jax._tracing.runners import runner_for
from scg_jax._tracing.stock_rules import stock_name

# XLA turns these powers into products and roots, which are many times faster.
SIMPLE_EXPONENTS = (2, 3, 0.5)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Other integers stay in the graph: as bounds and indices they let XLA simplify the program.
TAKE_INTEGER_DATA = ("convert_element_type", "random_seed", "random_fold_in", *COMPARISONS)


class ParsedJaxpr(NamedTuple):
    graph: Graph
    data: list[Any]
    code: list[DerivativeRule | Callback]  # even those inside equations of unknown kinds


# JAX hands out the same jaxpr whenever it calls a jitted function again.
_nested: weakref.WeakKeyDictionary[Any, ParsedJaxpr] = weakref.WeakKeyDictionary()


def read(closed: Any, outermost: bool = True) -> ParsedJaxpr:
    jaxpr, data = getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))
    inputs = [*jaxpr.constvars[len(data) :], *jaxpr.invars]
    places = {variable: ~index for index, variable in enumerate(jaxpr.constvars[: len(data)])}
    places |= {variable: index for index, variable in enumerate(inputs)}
    parts: list[Hashable] = [variable.aval for variable in places]
    code: list[DerivativeRule | Callback] = []
    operations, count = [], len(inputs)

    def operand(atom: Any, equation: Any = None, position: int = 0) -> Operand:
        if not isinstance(atom, Literal):
            parts.append(places[atom])
            return places[atom]
        if not _is_datum(atom, equation, position, outermost):
            parts.append((atom.aval, contents(atom.val)))
            return Constant(atom.val)
        kind: Any = atom.aval
        parts.append((kind.shape, kind.dtype))
        data.append(atom.val if kind.shape else Number(atom.val, kind.dtype))
        return ~(len(data) - 1)

    for equation in jaxpr.eqns:
        operands = tuple(operand(atom, equation, at) for at, atom in enumerate(equation.invars))
        runner = runner_for(equation, outermost and _are_data(operands), jaxpr.is_high)
        first = len(data)
        data += runner.data
        code += [datum for datum in runner.data if not isinstance(datum, Number)]
        inner = [_read_nested(nested) for nested in runner.jaxprs]
        if runner.data and isinstance(rule := runner.data[0], DerivativeRule):
            rule.stock_name = _stock_name(equation, inner[0])
        for reading in inner:
            data += reading.data
            code += reading.code
        keys = tuple(reading.graph.key for reading in inner)
        parts.append((equation.primitive, _freeze(runner.params, code), keys, equation.ctx))
        operations.append(
            Operation(
                runner.apply,
                equation.primitive,
                runner.params,
                operands,
                tuple(reading.graph for reading in inner),
                slice(first, len(data)),
                equation.ctx,
                equation.source_info,
            )
        )
        for variable in equation.outvars:
            places[variable], count = count, count + 1
    outputs = tuple(map(operand, jaxpr.outvars))
    key = Key(len(inputs), *parts)
    return ParsedJaxpr(
        Graph(key, list(map(shards.axes_of, inputs)), operations, outputs, len(data)), data, code
    )


def by_value(reading: ParsedJaxpr) -> Key:
    """Equal for readings that have the same data as well. Rules do not count."""
    return Key(reading.graph.key, *map(datum_by_value, reading.data))


def datum_by_value(datum: Any) -> Hashable:
    if isinstance(datum, DerivativeRule):
        return None
    if isinstance(datum, Callback):
        return comparable(datum.function)
    return contents(datum.value if isinstance(datum, Number) else datum)


def _read_nested(jaxpr: Any) -> ParsedJaxpr:
    reading = _nested.get(jaxpr)
    return _nested.setdefault(jaxpr, read(jaxpr, outermost=False)) if reading is None else reading


def _is_datum(literal: Any, equation: Any, position: int, outermost: bool) -> bool:
    name, dtype = equation and equation.primitive.name, literal.aval.dtype
    if dtype == jax.dtypes.float0:
        return False
    if literal.aval.shape:
        return True
    if jnp.issubdtype(dtype, jnp.inexact):
        # Libraries pad their loops with -0.0, each of which would cost a kernel as data.
        if literal.val == 0 and np.signbit(np.real(literal.val)):
            return False
        return not (name == "pow" and position == 1 and literal.val in SIMPLE_EXPONENTS)
    return outermost and name in TAKE_INTEGER_DATA


def _are_data(operands: tuple[Operand, ...]) -> bool:
    return all(isinstance(operand, int) and operand < 0 for operand in operands)


def _stock_name(equation: Any, value: ParsedJaxpr) -> Hashable | None:
    # A user's wrapper around one of JAX's rules is reported under that one's name.
    name = None if value.code else stock_name(equation)
    return name and (name, by_value(value))


def _freeze(param: Any, code: list[DerivativeRule | Callback]) -> Hashable:
    """A parameter as a key. Any rules and callbacks inside it are added to `code`."""
    if param is None or isinstance(param, int | str | np.dtype):
        return param
    if isinstance(param, dict):
        return tuple(
            [(name, _freeze(_lasting(name, value), code)) for name, value in param.items()]
        )
    if isinstance(param, tuple | list):
        return tuple([_freeze(item, code) for item in param])
    if isinstance(param, Jaxpr | ClosedJaxpr):
        reading = _read_nested(param)
        code += reading.code
        return by_value(reading)
    if isinstance(param, float | np.ndarray | jax.Array):
        return contents(param)
    return comparable(param)


def _lasting(name: str, param: Any) -> Any:
    """A checkpoint's policy is often made anew in each trace, and changes no result."""
    return Key(definition(param)) if name == "policy" else param
