"""Reads the derivative rules of an objective, which its trace holds only as Python functions.

A plain call gives its program the traced derivatives in place of the rules. Under a transformation
derivatives of any order may be wanted later, so the rules stay, and the traces tell them apart.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from scg_jax._core.cache import Cache
from scg_jax._core.static_tree import is_traced
from scg_jax._core.vectors import Vector
from scg_jax._inputs.jacobian import JacobianPlan
from scg_jax._inputs.models import is_inexact
from scg_jax._inputs.objective import Derivatives, Objective, value_and_grad
from scg_jax._tracing.call import CallContext
from scg_jax._tracing.reading import by_value
from scg_jax._tracing.traced import RawTrace, record, to_traced

Check = Callable[[RawTrace], RawTrace]

# The rules inside a jitted function, such as softplus, are the same objects in every call.
_known: Cache[Any] = Cache()


class _LeakedValueError(Exception):
    """A rule closes over a value of a trace that has ended."""


def to_objective(
    fun: RawTrace,
    jac: RawTrace | None,
    forward_mode: bool,
    x: list[Any],
    call: CallContext,
    jacobian: JacobianPlan | None = None,
) -> Objective:
    """The `jacobian` of the result is None if the rules do not allow that one."""
    if not (fun.rules or (jac and jac.rules)):
        traces = call.traced(fun), jac and call.traced(jac)
        return Objective(*traces, forward_mode, jacobian=jacobian)

    def check(recording: RawTrace) -> RawTrace:
        """A tracer from around the call is the same in another trace. One of `fun`'s is not."""
        if (held := _tracers_in(recording)) and not held <= _tracers_in(gradient()):
            raise _LeakedValueError
        return recording

    @functools.cache
    def gradient() -> RawTrace:
        return jac or _trace_gradient(fun, forward_mode, x)

    with contextlib.suppress(_LeakedValueError, jax.errors.UnexpectedTracerError):
        objective = _with_rules(fun, jac, forward_mode, x, call, check, jacobian)
        if _allows_jacobian(objective, x):
            return objective
        return dataclasses.replace(objective, jacobian=None)
    # Such a rule can run only while Python is in `fun`. Second derivatives would run it later.
    found = gradient()
    found = found._replace(summary=found.summary._replace(reverse_only=bool(found.rules)))
    return _with_rules(fun, found, forward_mode, x, call, lambda recording: recording, None)


def _allows_jacobian(objective: Objective, x: Vector) -> bool:
    """A forward rule may hide a backward one, which the second derivatives then show."""
    plan = objective.jacobian
    if plan is None or objective.derivatives is not None:
        return plan is None or bool(objective.derivatives and objective.derivatives.linearization)
    is_own_mode = plan.forward_mode == objective.forward_mode
    return is_own_mode or objective.has_second_derivatives(x)


def _with_rules(
    fun: RawTrace,
    jac: RawTrace | None,
    forward_mode: bool,
    x: list[Any],
    call: CallContext,
    check: Check,
    jacobian: JacobianPlan | None,
) -> Objective:
    def built(convert: Any) -> Objective:
        return Objective(convert(fun), jac and convert(jac), forward_mode, jacobian=jacobian)

    live = built(lambda recording: to_traced(recording, call.numbers_are_data, True, register=None))
    code = fun.reading.code + (jac.reading.code if jac else [])
    varying = tuple(map(_may_be_differentiated, jax.tree.leaves(live)))
    names = [getattr(item, "stock_name", None) for item in code]
    owners = [item for item, name in zip(code, names, strict=True) if name is None]
    key = (call.is_plain, live.structure(), varying, *names, *map(id, owners))
    if call.is_plain:
        evaluation, *others = _known.get(key, lambda: _trace_ahead(live, x, check), owners)
        optional = (recording and call.traced(recording) for recording in others)
        derivatives = Derivatives(call.traced(evaluation), *optional)
        return dataclasses.replace(built(call.traced), derivatives=derivatives)
    rules_key = None
    if not call.is_staged:  # under jit the caller compiles anyway, so a key would gain nothing
        rules_key = _known.get(key, lambda: _rules_key(live, x, varying, check), owners)
    elif owners:
        _trace_derivatives(live, x, check)
    if rules_key is None:
        call.owners += owners
    return dataclasses.replace(live, rules_key=rules_key or key)


def _trace_gradient(fun: RawTrace, forward_mode: bool, x: Vector) -> RawTrace:
    """From the Python function, as `jit(grad(fun))` does."""

    def gradient(given: list[Any], x: Vector) -> Vector:
        assert fun.function is not None
        return value_and_grad(functools.partial(fun.function, given), x, forward_mode)[1]

    return record(gradient, fun.given, x)


def _tracers_in(recording: RawTrace) -> set[int]:
    return {id(datum) for datum in recording.reading.data if is_traced(datum)}


def _trace_derivatives(
    live: Objective, x: Vector, check: Check
) -> tuple[RawTrace, RawTrace | None]:
    def evaluate(_: Any, data: Any, x: Vector) -> Any:
        return live.with_data(data).outputs_and_jac(x)

    def multiply(_: Any, data: Any, x: Vector, vector: Vector) -> Vector | None:
        push = live.with_data(data).jac_derivative(x)
        return push and push(vector)

    evaluation = check(record(evaluate, [], live.data, x))
    product = record(multiply, [], live.data, x, x)
    return evaluation, None if product.shapes is None else check(product)


def _trace_ahead(live: Objective, x: Vector, check: Check) -> tuple[Any, ...]:
    """The fields of `Derivatives`."""
    evaluation, product = _trace_derivatives(live, x, check)
    plan = live.jacobian
    if plan is None or (product is None and plan.forward_mode != live.forward_mode):
        return evaluation, product
    linearization = record(lambda _, data, x: live.with_data(data).linearize(x), [], live.data, x)
    return evaluation, product, check(linearization)


def _rules_key(live: Objective, x: Vector, varying: tuple[bool, ...], check: Check) -> Hashable:
    """A cache key from the traced first and second derivatives, or None if there is no safe one."""
    recordings = list(_trace_derivatives(live, x, check))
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
    return is_traced(leaf) and is_inexact(leaf)
