"""Builds a task from what the user passed, tracing each of their functions afresh."""

import dataclasses
import inspect
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core import shards
from scg_jax._core.precision import Precision
from scg_jax._core.skeleton import Row, describe
from scg_jax._core.vectors import Vector
from scg_jax._inputs import bounds, narrowing
from scg_jax._inputs.arguments import check_data, trace
from scg_jax._inputs.derivatives import to_objective
from scg_jax._inputs.objective import trace_fun, trace_on_vectors
from scg_jax._inputs.variables import Layout, find_variables, to_floats
from scg_jax._methods.base import Method, Step
from scg_jax._methods.registry import has_own_rule, with_rule
from scg_jax._solver.curvature.plan import plan_for
from scg_jax._solver.region import Box, Region
from scg_jax._task import observers
from scg_jax._task.given_solver import GivenSolver
from scg_jax._task.implicit_options import Implicit
from scg_jax._task.options import Options
from scg_jax._task.result import Result
from scg_jax._task.state import Form, State
from scg_jax._task.task import Task
from scg_jax._tracing.call import Call
from scg_jax._tracing.traced import Traced

_NO_DERIVATIVE = Implicit()


class Start(NamedTuple):
    """x0, taken apart."""

    variables: Vector
    fixed: list[Any]
    layout: Layout


def as_start(x0: Any, name: str = "x0") -> Start | State:
    if isinstance(x0, Result):
        raise TypeError(
            f"{name} is a Result. Pass result.state to resume, or result.x to start afresh."
        )
    if isinstance(x0, State):
        return x0
    variables, fixed, layout = find_variables(x0, name)
    return Start(to_floats(variables), fixed, layout)


def call_for(method: Method) -> Call:
    """A method that is run to the letter must give the same counts in every release."""
    return Call(keeps_rounding=not method.traits.safeguarded)


def build_task(
    options: Options, start: Start | State, args: tuple[Any, ...], call: Call
) -> tuple[Task, Form]:
    """The task's own form has no structure. Its results get that from the form beside it."""
    if isinstance(start, State) and start.status.ndim:
        raise ValueError(
            f"The state is a batch of shape {start.status.shape}. Continue it with "
            "multistart, or under jax.vmap."
        )
    x, fixed, layout = _parts_of(start)
    region = _build_region(options.bounds, x, layout)
    check_data("args", args)
    fun, aux_skeleton = trace_fun(options.fun, options.has_aux, args, x, fixed, layout)
    value, aux = fun.shapes
    if (summed := shards.axes_of(x) - shards.axes_of(value)) and not callable(options.jac):
        raise ValueError(
            f"x0 differs along the mesh axes {sorted(summed)}, but fun's value does not, so the "
            "shards would wait for one another for ever. For one shared solve, make x0 the same on "
            "all, as jnp.zeros(shape) is. To shard x itself, call minimize outside shard_map."
        )
    axes = shards.axes_of((x, value, region, options.limits))
    if any(shards.axes_of(leaf) != axes for leaf in x):  # each shard will have an x of its own
        x = [_varying(leaf, axes) for leaf in x]
        fun, aux_skeleton = trace_fun(options.fun, options.has_aux, args, x, fixed, layout)
        value, aux = fun.shapes
    if isinstance(start, State):
        _check_same_outputs((start.fun, start._aux), (value, aux))
    jac = preconditioner = stop = None
    if callable(options.jac):
        jac = trace_on_vectors("jac", options.jac, args, x, fixed, layout)
    if options.preconditioner is not None:
        _check_signature(options.preconditioner, x, args)
        preconditioner = call.traced(
            trace_on_vectors("preconditioner", options.preconditioner, args, x, fixed, layout)
        )
    form, bare = Form(fixed, layout, aux_skeleton), Form(list(map(narrowing.afresh, fixed)))
    if options.stop is not None:
        stop = call.traced(
            observers.trace_stop(options.stop, _example(x, value, aux, bare, axes), form)
        )
    method, rule = split_rule(options.method, x, value.dtype, call)
    task = Task(
        start=bare.dress(start) if isinstance(start, State) else x,
        form=bare,
        objective=to_objective(fun, jac, options.jac == "forward", x, call),
        region=region,
        preconditioner=preconditioner,
        limits=options.limits,
        stop=stop,
        rule=rule,
        callback=options.callback and observers.HostCallback.of(options.callback, form, call),
        output_shapes=(value, *aux),
        axes=axes,
        plan=plan_for(x, method, preconditioner is not None, fun.outline.work),
        method=method,
        progress=options.progress,
        history=options.history,
        history_length=options.history_length,
        derivative=_NO_DERIVATIVE if call.is_plain else _derivative(options.derivative, x, form),
    )
    return task, form


def split_rule(
    method: Method, x: list[Any], value_dtype: Any, call: Call
) -> tuple[Method, Traced | None]:
    """The method without any rule of the user's own, and that rule."""
    if not has_own_rule(method):
        return method, None
    scalar = _scalar(Precision.of(x, value_dtype).dtype, shards.axes_of(x))
    step = Step(*[scalar] * len(Step._fields))
    rule = trace("The rule", lambda _, __, step: method.coefficients(step), [], (), step)
    return with_rule(method, None), call.traced(rule)


def _parts_of(start: Start | State) -> Start:
    if isinstance(start, State):
        return Start(start._x, start._form.fixed, start._form.layout)
    return start


def _build_region(given: Any, x: Vector, layout: Layout) -> Region:
    matched = bounds.match(given, layout, x)
    return Region() if matched is None else Box(*(bounds.fit(side, x, layout) for side in matched))


def _check_signature(preconditioner: Callable[..., Any], x: Vector, args: tuple[Any, ...]) -> None:
    if isinstance(preconditioner, types.FunctionType):
        try:
            inspect.signature(preconditioner).bind(x, *args)
        except TypeError as error:
            raise TypeError(f"preconditioner is called as P(g, *args): {error}.") from error


def _example(x: Vector, value: Any, aux: list[Any], form: Form, axes: shards.Axes) -> State:
    """The shapes of a state's public part."""
    count, value = _scalar(jnp.int32, axes), _scalar(value.dtype, axes)
    fields: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(State))
    fields |= dict.fromkeys(("nit", "nfev", "njev", "nhev", "status"), count)
    fields |= {"fun": value, "_x": x, "_jac": x, "_aux": aux, "_form": form}
    return State(**fields)


def _scalar(dtype: Any, axes: shards.Axes) -> Any:
    return shards.vary(np.zeros((), dtype), axes)


def _varying(leaf: Any, axes: shards.Axes) -> Any:
    if not isinstance(leaf, Row):
        return shards.vary(leaf, axes)
    return Row(leaf.column, jax.typeof(shards.vary(jnp.zeros(leaf.shape, leaf.dtype), axes)))


def _derivative(options: Implicit, x: Vector, form: Form) -> Implicit:
    if options.solve is None:
        return options
    solver: Any = GivenSolver.of(options.solve, form.layout, form.fixed, x)
    return dataclasses.replace(options, solve=solver)


def _check_same_outputs(*outputs: Any) -> None:
    old, new = describe(outputs)
    if old != new:
        raise ValueError(
            f"The state was made by an objective whose value and aux were {old}, but this one "
            f"gives {new}. To start afresh, pass state.x."
        )
