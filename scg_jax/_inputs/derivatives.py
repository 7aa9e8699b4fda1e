"""Reads the derivative rules of an objective, which its trace holds only as Python functions.

A plain call gives its program the traced derivatives in place of the rules. Under a transformation
derivatives of any order may be wanted later, so the rules stay, and the traces tell them apart.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from scg_jax._core.cache import Cache
from scg_jax._core.vectors import Vector
from scg_jax._inputs.models import is_inexact
from scg_jax._inputs.objective import Derivatives, Objective
from scg_jax._tracing.call import CallContext
from scg_jax._tracing.reading import by_value
from scg_jax._tracing.traced import RawTrace, record, to_traced

# The rules inside a jitted function, such as softplus, are the same objects in every call.
_known: Cache[Any] = Cache()


def to_objective(
    fun: RawTrace, jac: RawTrace | None, forward_mode: bool, x: list[Any], call: CallContext
) -> Objective:
    def built(convert: Any) -> Objective:
        return Objective(convert(fun), jac and convert(jac), forward_mode)

    if not (fun.rules or (jac and jac.rules)):
        return built(call.traced)
    live = built(lambda recording: to_traced(recording, call.numbers_are_data, True, register=None))
    code = fun.reading.code + (jac.reading.code if jac else [])
    varying = tuple(map(_may_be_differentiated, jax.tree.leaves(live)))
    names = [getattr(item, "stock_name", None) for item in code]
    owners = [item for item, name in zip(code, names, strict=True) if name is None]
    key = (call.is_plain, live.structure(), varying, *names, *map(id, owners))
    if not call.is_plain:
        # Under jit the caller compiles anyway, so more traces would gain nothing.
        rules_key = (
            None
            if call.is_staged
            else _known.get(key, lambda: _rules_key(live, x, varying), owners)
        )
        if rules_key is None:
            call.owners += owners
        return dataclasses.replace(live, rules_key=rules_key or key)
    evaluation, product = _known.get(key, lambda: _trace_derivatives(live, x), owners)
    derivatives = Derivatives(call.traced(evaluation), product and call.traced(product))
    return dataclasses.replace(built(call.traced), derivatives=derivatives)


def _trace_derivatives(live: Objective, x: Vector) -> tuple[RawTrace, RawTrace | None]:
    def evaluate(_: Any, data: Any, x: Vector) -> Any:
        return live.with_data(data).outputs_and_jac(x)

    def multiply(_: Any, data: Any, x: Vector, vector: Vector) -> Vector | None:
        push = live.with_data(data).jac_derivative(x)
        return push and push(vector)

    evaluation, product = record(evaluate, [], live.data, x), record(multiply, [], live.data, x, x)
    return evaluation, None if product.shapes is None else product


def _rules_key(live: Objective, x: Vector, varying: tuple[bool, ...]) -> Hashable:
    """A cache key from the traced first and second derivatives, or None if there is no safe one."""
    recordings = list(_trace_derivatives(live, x))
    if any(varying):  # a rule may act on these inputs alone
        try:
            recordings.append(_trace_pull_on_inputs(live, x, varying))
        except Exception:  # it is raised again if that derivative is ever taken
            return None
    readings = [recording.reading for recording in recordings if recording]
    # While JAX's narrowed copy of a NumPy array lives, JAX sees no change to that array anywhere.
    if any(isinstance(datum, np.ndarray) for reading in readings for datum in reading.data):
        return None
    return tuple(map(by_value, readings))


def _trace_pull_on_inputs(live: Objective, x: Vector, varying: tuple[bool, ...]) -> RawTrace:
    leaves, treedef = jax.tree.flatten(live)

    def differentiate(_: Any, leaves: list[Any], x: Vector) -> Any:
        def outputs(inputs: list[Any]) -> list[Any]:
            remaining = iter(inputs)
            merged = [next(remaining) if flag else leaf for leaf, flag in pairs]
            found = jax.tree.leaves(jax.tree.unflatten(treedef, merged).outputs_and_jac(x))
            return list(filter(is_inexact, found))

        pairs = list(zip(leaves, varying, strict=True))
        inputs = [leaf for leaf, flag in pairs if flag]
        if not live.function.summary.reverse_only:
            return jax.jvp(outputs, (inputs,), (inputs,))
        found, pull = jax.vjp(outputs, inputs)
        return pull(found)

    return record(differentiate, [], leaves, x)


def _may_be_differentiated(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and is_inexact(leaf)
