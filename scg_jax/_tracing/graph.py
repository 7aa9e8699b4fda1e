"""A computation apart from its data, and how to run it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import source_info_util
from jax.extend.core import primitives

from scg_jax._core import shards


class Key:
    """Stands for a large tuple, and hashes it only once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


class Number(NamedTuple):
    """A datum that the jaxpr held as a literal."""

    value: Any
    dtype: Any


@dataclasses.dataclass(eq=False)
class DerivativeRule:
    """A datum: the parameters of a call that has a derivative rule of its own."""

    params: dict[str, Any]
    stock_name: Hashable | None = None


@dataclasses.dataclass(eq=False)
class Callback:
    """A datum: a Python function that the program calls, and any operands to put first."""

    function: Callable[..., Any]
    operands: tuple[Any, ...] = ()


class Constant(NamedTuple):
    """An operand whose value is part of the graph."""

    value: Any


Operand = int | Constant  # i is the i-th value that the graph works out, and ~i its i-th datum


class Operation(NamedTuple):
    apply: Callable[["Operation", Sequence[Any], list[Any]], Sequence[Any]]
    primitive: Any
    params: dict[str, Any]
    operands: tuple[Operand, ...]
    inner: tuple["Graph", ...]
    data: slice  # its own, then those of each inner graph
    context: Any
    source: Any


@dataclasses.dataclass(frozen=True)
class Graph:
    key: Key
    input_axes: list[shards.Axes] = dataclasses.field(compare=False)
    operations: list[Operation] = dataclasses.field(compare=False)
    outputs: tuple[Operand, ...] = dataclasses.field(compare=False)
    data_size: int = dataclasses.field(compare=False)

    def run(self, data: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """In `data`, an array stands for each Number, and None for a rule that is not needed."""
        values = [shards.vary(*pair) for pair in zip(inputs, self.input_axes, strict=True)]

        def read(operand: Operand) -> Any:
            if isinstance(operand, Constant):
                return operand.value
            return values[operand] if operand >= 0 else data[~operand]

        for operation in self.operations:
            names = source_info_util.current_name_stack() + operation.source.name_stack
            place = source_info_util.user_context(operation.source.traceback, name_stack=names)
            with place, operation.context.manager:
                operands = list(map(read, operation.operands))
                values += operation.apply(operation, data[operation.data], operands)
        return list(map(read, self.outputs))

    @functools.cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        return jax.jit(self.run)


def apply_primitive(operation: Operation, _: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    return bind(operation.primitive, operation.params, operands)


def apply_slice(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    sizes = operation.params["sizes"]
    return [jax.lax.dynamic_slice(operands[0], data, sizes, allow_negative_indices=False)]


def apply_callback(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    params = operation.params | {"callback": data[0].function}
    return bind(operation.primitive, params, [*data[0].operands, *operands])


def apply_rule(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    if data[0] is None:
        return operation.inner[0].run(data[1:], operands)
    # A rule is Python code, in which a number that has lost its weak type would promote others.
    pairs = zip(operands, operation.params["weak"], strict=True)
    operands = [_weakly_typed(operand) if is_weak else operand for operand, is_weak in pairs]
    return bind(operation.primitive, data[0].params, operands)


def apply_jit(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    (graph,) = operation.inner
    if any(isinstance(datum, DerivativeRule | Callback) for datum in data):
        return graph.run(data, operands)
    return graph.jitted(list(data), operands)


def apply_checkpoint(
    operation: Operation, data: Sequence[Any], operands: list[Any]
) -> Sequence[Any]:
    (run,) = _inner_functions(operation, data)
    return jax.checkpoint(lambda *inputs: run(inputs), **operation.params)(*operands)


def apply_cond(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    return jax.lax.switch(operands[0], _inner_functions(operation, data), operands[1:])


def apply_while(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    test, body = _inner_functions(operation, data)
    for_test, for_body, first = _split(operands, operation.params["counts"])

    def keep_going(carry: list[Any]) -> Any:
        return test(for_test + carry)[0]

    def turn(carry: list[Any]) -> list[Any]:
        return body(for_body + carry)

    if operation.params["is_batched"]:
        return _while_any(keep_going, turn, first)
    return jax.lax.while_loop(keep_going, turn, first)


def apply_scan(operation: Operation, data: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    (body,), settings = _inner_functions(operation, data), dict(operation.params)
    shared, first, rows = _split(operands, settings.pop("counts"))

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(shared + carry + row)
        return outputs[: len(carry)], outputs[len(carry) :]

    last, stacked = jax.lax.scan(turn, first, rows, **settings)
    return last + stacked


def _while_any(keep_going: Callable[..., Any], turn: Callable[..., Any], first: list[Any]) -> Any:
    """A loop that `vmap` has made: its test has an entry for each lane, on the leading axes."""

    def turn_active_lanes(carry: list[Any]) -> list[Any]:
        active = keep_going(carry)
        return [
            jax.lax.select(
                jax.lax.broadcast_in_dim(active, new.shape, range(active.ndim)), new, old
            )
            for new, old in zip(turn(carry), carry, strict=True)
        ]

    return jax.lax.while_loop(lambda carry: keep_going(carry).any(), turn_active_lanes, first)


def _weakly_typed(operand: Any) -> Any:
    if (kind := jax.typeof(operand)).weak_type:
        return operand
    convert = primitives.convert_element_type_p
    return convert.bind(operand, new_dtype=kind.dtype, weak_type=True, sharding=None)


def _inner_functions(operation: Operation, data: Sequence[Any]) -> list[Callable[..., list[Any]]]:
    shares = _split(list(data), [graph.data_size for graph in operation.inner[:-1]])
    return [functools.partial(g.run, s) for g, s in zip(operation.inner, shares, strict=True)]


def _split(items: list[Any], counts: Sequence[int]) -> list[list[Any]]:
    parts = []
    for count in counts:
        parts.append(items[:count])
        items = items[count:]
    return [*parts, items]


def bind(primitive: Any, params: dict[str, Any], operands: list[Any]) -> Sequence[Any]:
    outputs = primitive.bind(*operands, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]
