"""Builds a task from what the user passed, tracing each of their functions afresh."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._constrained.penalty import Penalty, Standing, outline, trace_penalty
from scg_jax._core import flattening, shards
from scg_jax._core.aliasing import snapshot
from scg_jax._core.precision import Precision
from scg_jax._core.static_tree import Row, describe, type_of
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs import bounds, narrowing
from scg_jax._inputs.arguments import check_data, check_signature, trace
from scg_jax._inputs.derivatives import to_objective
from scg_jax._inputs.fixed import apply_fixed, holds_the_same, with_masks_for_small_leaves
from scg_jax._inputs.jacobian import JacobianPlan, plan_jacobian
from scg_jax._inputs.layout import Role
from scg_jax._inputs.objective import trace_fun, trace_on_vectors
from scg_jax._inputs.squares import SquaresOutline
from scg_jax._inputs.variables import Start, bundled, find_variables, to_floats, unbundled
from scg_jax._methods.base import Method, Step
from scg_jax._methods.registry import split_preconditioner
from scg_jax._methods.traced_rule import holds_function, with_rule
from scg_jax._solver.curvature.plan import plan_for, with_jacobian
from scg_jax._solver.region import Box, Region, Subspace
from scg_jax._task import observers
from scg_jax._task.given_solver import GivenSolver
from scg_jax._task.implicit_options import Implicit
from scg_jax._task.options import DEFAULT_DERIVATIVE, Options
from scg_jax._task.result import Result
from scg_jax._task.state import (
    PUBLIC_SCALARS,
    Contents,
    ResultStructure,
    State,
    contents_of,
    is_loaded,
    new_state,
    with_contents,
)
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext
from scg_jax._tracing.traced import RawTrace, Traced


def as_start(x0: Any, fixed: Any, batch_axes: int = 0, masks_leaves: bool = False) -> Start | State:
    """`masks_leaves` lets small arrays that are wholly fixed stay among the variables."""
    name = "x0s" if batch_axes else "x0"
    if isinstance(x0, Result):
        raise TypeError(
            f"{name} is a Result. Pass result.state to resume, or result.x to start afresh."
        )
    if isinstance(x0, State):
        return _resumed(with_contents(x0, inverse_hessian=None), fixed, masks_leaves)
    start = apply_fixed(find_variables(x0, name), fixed)
    return bundled(with_masks_for_small_leaves(start) if masks_leaves else start, batch_axes)


def _resumed(state: State, fixed: Any, masks_leaves: bool) -> State:
    """If `fixed` has changed, keep the public fields, and drop the solver's memory."""
    contents, before = contents_of(state), _parts_of(state)
    was_free = Role.MASKED not in before.layout.roles and Role.FROZEN not in before.layout.roles
    if fixed is None and was_free and not is_loaded(state):
        return state
    old = unbundled(before)
    old = old._replace(variables=to_floats(old.variables))  # a file may hold float64 without x64
    new = apply_fixed(old, fixed)
    is_same = new is old or holds_the_same(old, new)
    frozen = {place for place, role in enumerate(new.layout.roles) if role is Role.FROZEN}

    def structure_of(start: Start, origin: Vector | None) -> ResultStructure:
        wholly_masked = frozenset(frozen.intersection(start.layout.variable_places))
        layout = dataclasses.replace(start.layout, wholly_masked=wholly_masked)
        return dataclasses.replace(
            contents.structure, constants=start.constants, layout=layout, origin=origin
        )

    origin = contents.structure.origin
    if is_same and not is_loaded(state):
        return with_contents(state, structure=structure_of(before, origin))
    new = old if is_same else new
    history, places = contents.history, before.layout.variable_places
    has_path = history is not None and history.x is not None
    new = with_masks_for_small_leaves(new) if masks_leaves and not has_path else new
    new = bundled(new, state.status.ndim)

    def relaid(by_place: Any) -> Vector:
        return new.layout.join([by_place[place] for place in new.layout.variable_places])

    def relaid_or_zero(vector: Vector) -> Vector:
        return relaid(before.layout.gradient_arrays(vector, before.constants))

    if history is not None and has_path:
        is_unmasked = Role.MASKED not in before.layout.roles
        is_known = is_same or (is_unmasked and set(places) == set(new.layout.variable_places))
        is_known &= set(places) >= set(new.layout.variable_places)
        path = dict(zip(places, before.layout.separate(history.x), strict=True))
        history = history._replace(x=relaid(path) if is_known else None)
    return with_contents(
        state if is_same else as_unfinished(state),
        x=new.variables,
        jac=relaid_or_zero(contents.jac),
        structure=structure_of(new, origin and relaid_or_zero(origin)),
        history=history,
        memory=None,
    )


def _for_constraints(state: State, penalty: Penalty | None) -> State:
    """A solve under other constraints, or from a file, is only a place to start."""
    rows = contents_of(state).rows
    sizes = [0 if rows is None else rows.multipliers.shape[-1], penalty.size if penalty else 0]
    if sizes[0] != sizes[1]:
        return as_unfinished(with_contents(state, rows=None, memory=None))
    return as_unfinished(state) if penalty and is_loaded(state) else state


def as_unfinished(state: State) -> State:
    """With the status RUNNING, since a finished state without memory would not be resumed."""
    status: Any = np.full(state.status.shape, Status.RUNNING, np.int32)
    return dataclasses.replace(state, status=status)


def call_for(method: Method) -> CallContext:
    """A method without safeguards keeps its literals in the program, so its counts never change."""
    return CallContext(keeps_rounding=not method.traits.safeguarded)


def build_task(
    options: Options, start: Start | State, args: tuple[Any, ...], call: CallContext
) -> tuple[Task, ResultStructure]:
    """Also returns the structure that rebuilds x and aux, which stays outside the program."""
    if isinstance(start, State) and start.status.ndim:
        raise ValueError(
            f"The state is a batch of shape {start.status.shape}. Continue it with "
            "multistart, or under jax.vmap."
        )
    x, constants, layout = parts = _parts_of(start)
    region = _build_region(options.bounds, parts)
    check_data("args", args)
    fun, aux_static_tree = trace_fun(options.fun, options.has_aux, args, parts)
    value, aux, *squares = fun.shapes
    rows = outline(options.constraints, args, parts, value.dtype) if options.constraints else None
    axes = frozenset() if call.is_plain else _mesh_axes(options, x, value, region)
    axes |= rows.axes if rows else frozenset()
    if axes and any(shards.axes_of(leaf) != axes for leaf in x):  # each shard gets an x of its own
        x = [_varying(leaf, axes) for leaf in x]
        parts = parts._replace(variables=x)
        fun, aux_static_tree = trace_fun(options.fun, options.has_aux, args, parts)
        value, aux, *squares = fun.shapes
    penalty = None
    if rows is not None and rows.layout.size:
        rows, forward_mode = rows._replace(axes=axes), options.jac == "forward"
        penalty = trace_penalty(options.constraints, args, parts, rows, forward_mode, call)
    if isinstance(start, State):
        _check_same_outputs((start.fun, contents_of(start).aux), (value, aux))
        start = _for_constraints(start, penalty)
    jac = preconditioner = stop = None
    if callable(options.jac):
        jac = trace_on_vectors("jac", options.jac, args, parts, takes_x=True)
    method, precondition = split_preconditioner(options.method)
    if precondition is not None:
        check_signature(precondition, "preconditioner is called as P(g, *args)", x, args)
        preconditioner = call.traced(
            trace_on_vectors("preconditioner", precondition, args, parts, takes_x=False)
        )
    structure = ResultStructure(constants, layout, aux_static_tree, row_layout=rows and rows.layout)
    bare = ResultStructure(list(map(narrowing.fresh_view, constants)))
    if options.stop is not None:
        example = _example(x, value, aux, bare, axes, penalty)
        stop = call.traced(observers.trace_stop(options.stop, example, structure))
    method, rule = split_rule(method, x, value.dtype, call)
    work = fun.summary.work + (penalty.terms.function.summary.work if penalty else 0)
    plan, jacobian = plan_for(x, method, preconditioner is not None, work), None
    if squares and plan.learns and penalty is None:
        jacobian = _jacobian_for(fun, x, options)
    objective = to_objective(fun, jac, options.jac == "forward", x, call, jacobian)
    for residuals, scatter, _ in squares:
        shown = SquaresOutline(flattening.size(residuals), scatter is not None)
        objective = dataclasses.replace(objective, squares=shown)
        if objective.jacobian is not None:
            plan = with_jacobian(plan, flattening.size(x), shown)
    task = Task(
        start=bare.attach_to(start) if isinstance(start, State) else x,
        structure=bare,
        objective=objective,
        region=region,
        preconditioner=preconditioner,
        limits=options.limits,
        stop=stop,
        rule=rule,
        callback=options.callback and observers.HostCallback.of(options.callback, structure, call),
        output_shapes=(value, *aux),
        axes=axes,
        plan=plan,
        penalty=penalty,
        method=method,
        progress=options.progress,
        history=options.history,
        history_length=int(options.maxiter) if options.history else None,
        derivative=DEFAULT_DERIVATIVE
        if call.is_plain
        else _derivative(options.derivative, x, structure),
    )
    origin = contents_of(start).structure.origin if isinstance(start, State) else None
    return task, dataclasses.replace(structure, origin=origin and snapshot(origin))


def _jacobian_for(fun: RawTrace, x: Vector, options: Options) -> JacobianPlan | None:
    """A factor would gather what is sharded."""
    residuals = fun.shapes[2].residuals
    shardings = [leaf.sharding for leaf in (*residuals, *map(type_of, x))]
    if any(any(getattr(sharding, "spec", ())) for sharding in shardings):
        return None
    rows, n = flattening.size(residuals), flattening.size(x)
    return plan_jacobian(fun.summary, rows, n, options.jac == "forward")


def split_rule(
    method: Method, x: list[Any], value_dtype: Any, call: CallContext
) -> tuple[Method, Traced | None]:
    """The method without any function of the user's, and if it had one, its traced rule."""
    if not holds_function(method):
        return method, None
    scalar = _scalar(Precision.of(x, value_dtype).dtype, shards.axes_of(x))
    step = Step(*[scalar] * len(Step._fields))

    def coefficients(_: Any, __: Any, step: Step) -> tuple[Any, ...]:
        return tuple(jnp.asarray(part, step.dd.dtype) for part in method.coefficients(step))

    return with_rule(method, None), call.traced(trace("The rule", coefficients, [], (), step))


def _parts_of(start: Start | State) -> Start:
    if isinstance(start, State):
        contents = contents_of(start)
        return Start(contents.x, contents.structure.constants, contents.structure.layout)
    return start


def _build_region(given: Any, start: Start) -> Region:
    x, constants, layout = start
    masks = layout.masks(constants) if Role.MASKED in layout.roles else None
    if (matched := bounds.match(given, layout, x)) is None:
        return Region() if masks is None else Subspace(masks)
    lower, upper = (bounds.fit(side, x, layout) for side in matched)
    return Box(lower, upper, masks)


def _mesh_axes(options: Options, x: Vector, value: Any, region: Region) -> shards.Axes:
    """Those along which the solves differ, under `shard_map`."""
    if (summed := shards.axes_of(x) - shards.axes_of(value)) and not callable(options.jac):
        raise ValueError(
            f"x0 differs along the mesh axes {sorted(summed)}, but fun's value does not, so the "
            "shards would wait for one another for ever. For one shared solve, make x0 the same on "
            "all, as jnp.zeros(shape) is. To shard x itself, call minimize outside shard_map."
        )
    return shards.axes_of((x, value, region, options.limits))


def _example(
    x: Vector,
    value: Any,
    aux: list[Any],
    structure: ResultStructure,
    axes: shards.Axes,
    penalty: Penalty | None,
) -> State:
    """The shapes of a state's public part."""
    count, value = _scalar(jnp.int32, axes), _scalar(value.dtype, axes)
    scalars = dict.fromkeys(PUBLIC_SCALARS, count) | {"fun": value}
    rows = None
    if penalty is not None:
        column = shards.vary(np.zeros(penalty.size, Precision.of(x, value.dtype).dtype), axes)
        rows = Standing(column, column, _scalar(bool, axes))
    return new_state(scalars, Contents(x, x, aux, structure, rows=rows))


def _scalar(dtype: Any, axes: shards.Axes) -> Any:
    return shards.vary(np.zeros((), dtype), axes)


def _varying(leaf: Any, axes: shards.Axes) -> Any:
    if not isinstance(leaf, Row):
        return shards.vary(leaf, axes)
    return Row(leaf.column, jax.typeof(shards.vary(jnp.zeros(leaf.shape, leaf.dtype), axes)))


def _derivative(options: Implicit, x: Vector, structure: ResultStructure) -> Implicit:
    if options.solve is None:
        return options
    solver: Any = GivenSolver.of(options.solve, structure.layout, structure.constants, x)
    return dataclasses.replace(options, solve=solver)


def _check_same_outputs(*outputs: Any) -> None:
    old, new = describe(outputs)
    if old != new:
        raise ValueError(
            f"The state was made by an objective whose value and aux were {old}, but this one "
            f"gives {new}. To start afresh, pass state.x."
        )
