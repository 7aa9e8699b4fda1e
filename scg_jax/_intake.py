"""Builds a task from what the user passed."""

import inspect
import types
from collections.abc import Callable
from typing import Any, NamedTuple

from scg_jax import _observers
from scg_jax._options import Options
from scg_jax._problem import bounds
from scg_jax._problem.objective import build_objective
from scg_jax._problem.skeleton import describe
from scg_jax._problem.tracing import Traced, trace
from scg_jax._problem.variables import Layout, find_variables, to_floats
from scg_jax._result import Result
from scg_jax._solver.curvature import learning
from scg_jax._solver.curvature.plan import plan_for, work_of
from scg_jax._solver.iterate import blank_iterate
from scg_jax._solver.region import Box, Region
from scg_jax._solver.steering.choice import steering_for
from scg_jax._state import Form, State, to_state
from scg_jax._task import Task
from scg_jax._vector import Vector


class Start(NamedTuple):
    """x0, taken apart."""

    variables: list[Any]
    fixed: list[Any]
    layout: Layout


def as_start(x0: Any, name: str = "x0") -> Start | State:
    if isinstance(x0, Result):
        raise TypeError(
            f"{name} is a Result. Pass result.state to resume, or result.x to start afresh."
        )
    return x0 if isinstance(x0, State) else Start(*find_variables(x0, name))


def with_matched_bounds(options: Options, start: Start | State) -> Options:
    """This comes before compiling, while the limits still have values that can be checked."""
    if options.bounds is None:
        return options
    if isinstance(start, State):
        start = Start(start._x, start._form.fixed, start._form.layout)
    return options._replace(bounds=bounds.match(options.bounds, start.layout, start.variables))


def as_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def build_task(options: Options, start: Start | State, args: tuple[Any, ...]) -> Task:
    if isinstance(start, State):
        if start.status.ndim:
            raise ValueError(
                f"The state is a batch of shape {start.status.shape}. Continue it with "
                "multistart, or under jax.vmap."
            )
        x, fixed, layout = start._x, start._form.fixed, start._form.layout
    else:
        x, fixed, layout = to_floats(start.variables), start.fixed, start.layout
    objective, shapes, aux_skeleton = build_objective(
        options.fun, options.jac, options.has_aux, args, x, fixed, layout
    )
    if isinstance(start, State):
        _check_same_outputs((start.fun, start._aux), (shapes.fun, shapes.aux))
    form = Form(fixed, layout, aux_skeleton)
    preconditioner = _trace_preconditioner(options.preconditioner, args, x, form)
    work, stop = work_of(objective.function.jaxpr), None
    plan = plan_for(x, options.method, preconditioner is not None, work)
    if options.stop is not None:
        steering = steering_for(options.method, preconditioner)
        example = learning.prepare(blank_iterate(x, shapes), steering, plan)
        stop = _observers.trace_stop(options.stop, to_state(example, form))
    return Task(
        start=start if isinstance(start, State) else x,
        form=form,
        objective=objective,
        region=_build_region(options.bounds, x, layout),
        preconditioner=preconditioner,
        limits=options.limits,
        stop=stop,
        output_shapes=(shapes.fun, *shapes.aux),
        plan=plan,
        method=options.method,
        callback=options.callback,
        progress=options.progress,
        history=options.history,
        history_length=options.history_length,
        derivative=options.derivative,
    )


def _build_region(matched: bounds.Bounds | None, x: Vector, layout: Layout) -> Region:
    return Region() if matched is None else Box(*(bounds.fit(side, x, layout) for side in matched))


def _trace_preconditioner(
    function: Callable[..., Any] | None, args: tuple[Any, ...], x: Vector, form: Form
) -> Traced | None:
    if function is None:
        return None

    if isinstance(function, types.FunctionType):
        try:
            inspect.signature(function).bind(x, *args)
        except TypeError as error:
            raise TypeError(f"preconditioner is called as P(g, *args): {error}.") from error

    def apply(vector: Vector) -> Vector:
        output = function(form.layout.assemble(vector, form.fixed), *args)
        return form.layout.like_variables("preconditioner", output, vector)

    return trace("preconditioner", apply, x)[0]


def _check_same_outputs(*outputs: Any) -> None:
    old, new = describe(outputs)
    if old != new:
        raise ValueError(
            f"The state was made by an objective whose value and aux were {old}, but this one "
            f"gives {new}. To start afresh, pass state.x."
        )
