"""Takes a jaxpr apart into a graph and its data: arrays, numbers, rules and callbacks.

Two jaxprs whose graphs are equal compute the same from the same data. What is inside an equation
of an unknown kind stays there, and counts in the comparison by value.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from scg_jax._core import shards
from scg_jax._tracing import graph as graphs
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
from scg_jax._tracing.stock_rules import stock_name

# XLA turns these powers into products and roots, which are many times faster.
SIMPLE_EXPONENTS = (2, 3, 0.5)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Other integers stay in the graph: as bounds and indices they let XLA simplify the program.
TAKE_INTEGER_DATA = ("convert_element_type", "random_seed", "random_fold_in", *COMPARISONS)
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")


class ParsedJaxpr(NamedTuple):
    graph: Graph
    data: list[Any]
    code: list[DerivativeRule | Callback]  # even those inside equations of unknown kinds


class _Runner(NamedTuple):
    """How to run one equation."""

    apply: Callable[..., Sequence[Any]]
    params: dict[str, Any]
    jaxprs: Sequence[Any] = ()
    data: Sequence[Number | DerivativeRule | Callback] = ()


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
            parts.append((atom.aval, _contents(atom.val)))
            return Constant(atom.val)
        kind: Any = atom.aval
        parts.append((kind.shape, kind.dtype))
        data.append(atom.val if kind.shape else Number(atom.val, kind.dtype))
        return ~(len(data) - 1)

    for equation in jaxpr.eqns:
        operands = tuple(operand(atom, equation, at) for at, atom in enumerate(equation.invars))
        runner, first = _runner_for(equation, outermost and _are_data(operands)), len(data)
        data += runner.data
        code += [datum for datum in runner.data if not isinstance(datum, Number)]
        inner = [_read_nested(nested) for nested in runner.jaxprs]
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
    return _contents(datum.value if isinstance(datum, Number) else datum)


def comparable(item: Any) -> Hashable:
    """The item itself if it can be hashed, and otherwise something that only it gives."""
    try:
        hash(item)
    except TypeError:
        return _Identical(item)
    return item


class _Identical:
    def __init__(self, item: Any) -> None:
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self._item is other._item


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


def _runner_for(equation: Any, acts_on_data: bool) -> _Runner:
    name, params = equation.primitive.name, equation.params
    if name == "slice" and acts_on_data and params["strides"] is None:  # as in table[row]
        starts = [Number(np.int32(start), np.dtype("int32")) for start in params["start_indices"]]
        return _Runner(graphs.apply_slice, {"sizes": equation.outvars[0].aval.shape}, data=starts)
    if name == "jit" and not _fixes_shardings(params):
        return _Runner(graphs.apply_jit, {}, [params["jaxpr"]])
    if name in ("custom_jvp_call", "custom_vjp_call"):
        jaxpr, stock = params["call_jaxpr"], stock_name(params)
        rule = DerivativeRule(params, stock and (stock, by_value(_read_nested(jaxpr))))
        return _Runner(graphs.apply_rule, {}, [jaxpr], [rule])
    if name in CALLBACKS:
        rest = {key: value for key, value in params.items() if key != "callback"}
        return _Runner(graphs.apply_callback, rest, data=[Callback(params["callback"])])
    if name == "cond" and not params.get("branches_platforms"):
        return _Runner(graphs.apply_cond, {}, params["branches"])
    if name == "while":
        counts = {"counts": (params["cond_nconsts"], params["body_nconsts"])}
        return _Runner(graphs.apply_while, counts, [params["cond_jaxpr"], params["body_jaxpr"]])
    if name == "scan" and (sizes := _scan_counts(params)):
        settings = {key: params[key] for key in ("length", "reverse", "unroll")}
        return _Runner(graphs.apply_scan, settings | {"counts": sizes}, [params["jaxpr"]])
    if name == "remat2" and not params["differentiated"]:
        settings = {key: params[key] for key in ("policy", "prevent_cse")}
        return _Runner(graphs.apply_checkpoint, settings, [params["jaxpr"]])
    return _Runner(graphs.apply_primitive, params)


def _fixes_shardings(params: dict[str, Any]) -> bool:
    shardings = (*params["in_shardings"], *params["out_shardings"])
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _scan_counts(params: dict[str, Any]) -> tuple[int, ...] | None:
    """How many operands all turns share, and how many are carried. JAX's versions differ."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    if "ft_in" in params:
        return tuple(len(group) for group in params["ft_in"].unpack()[:2])
    return None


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
        return _contents(param)
    return comparable(param)


def _lasting(name: str, param: Any) -> Any:
    """A checkpoint's policy is often made anew in each trace, and changes no result."""
    return getattr(param, "__code__", param) if name == "policy" else param


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()  # unknown, and so equal to nothing
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    raw = array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(raw).digest() if array.ndim else raw
