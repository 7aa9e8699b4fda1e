"""The solver as an optax transformation."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Never, cast

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from scg_jax._api.minimize import options_from_keywords
from scg_jax._api.optax.frozen import Frozen
from scg_jax._core import shards, vectors
from scg_jax._core.placement import allows_transfers
from scg_jax._core.static_tree import split
from scg_jax._core.vectors import Vector
from scg_jax._inputs.bundles import Bundles
from scg_jax._inputs.layout import Role, VariableLayout
from scg_jax._inputs.objective import Evaluation
from scg_jax._inputs.variables import Start, bundled, to_floats
from scg_jax._methods.registry import MethodLike, resolve_method, split_preconditioner
from scg_jax._solver import loop, starting
from scg_jax._solver.curvature import learning
from scg_jax._solver.curvature.plan import CurvaturePlan, plan_for
from scg_jax._solver.direction.choice import direction_update_for
from scg_jax._solver.iterate import Iterate, PackedIterate, blank_iterate
from scg_jax._solver.stopping import noise
from scg_jax._solver.stopping.termination import Termination, termination_for
from scg_jax._task.intake import build_task, call_for
from scg_jax._task.options import check_limits
from scg_jax._task.state import contents_of
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext


class SCGState(NamedTuple):
    """`value` and `grad` belong to the updated parameters, and `status` is a `Status`."""

    count: Array  # type: ignore[assignment]
    learning_rate: Array
    num_linesearch_steps: Array
    value: Array
    grad: Any
    status: Array
    private: Any


class _Private(NamedTuple):
    """Nothing but arrays in plain containers, which any library can save."""

    point: list[Array]  # the leaves of an `Iterate`
    gradient_scale: Array  # how large this objective's gradients typically are
    # The keys say which parameters each vector joins. That depends on how init saw them sharded.
    bundles: list[dict[int, None]]


@allows_transfers
def as_optax(
    method: MethodLike = "scg", *, gtol: ArrayLike | None = None, **unknown: Never
) -> optax.GradientTransformationExtraArgs:
    """A transformation to use wherever `optax.lbfgs()` is. Each update is one iteration.

    Args:
        method: As for `minimize`.
        gtol: As for `minimize`. Once the solve has ended, updates are zero until the parameters
            or the objective change.

    Example:
        >>> import jax, jax.numpy as jnp, optax, scg_jax
        >>> loss, x = lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(3)
        >>> solver = scg_jax.as_optax()
        >>> state = solver.init(x)
        >>> for _ in range(10):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     step, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, step)
        >>> print(x.round(3))
        [2. 2. 2.]
    """
    for name in unknown:
        reason = " Its steps are judged by the loss alone." * (name == "constraints")
        raise TypeError(
            f"as_optax takes no {name}.{reason} Use minimize, or Solver for single steps."
        )
    chosen = resolve_method(method)
    precondition = split_preconditioner(chosen)[1]
    gtol = check_limits(gtol, 0).gtol

    @allows_transfers
    def init(params: Any) -> SCGState:
        x, _, layout = bundled(_start(params), 0)
        value = jnp.full((), jnp.inf, jnp.finfo(jnp.result_type(*x)).dtype)
        plan = plan_for(x, chosen, precondition is not None)
        direction_update = direction_update_for(chosen, precondition)
        point = _blank_point(x, value, direction_update, plan, termination_for(gtol, chosen))
        bundles = [dict.fromkeys(members) for members in layout.bundles.members]
        count, grad = point.scalars.nit, _like(params, layout.bundles.separate(point.gradient))
        state = SCGState(
            count,
            jnp.ones_like(value),
            count,
            value,
            grad,
            count,
            _Private(jax.tree.leaves(point), 0 * point.scalars.line.gg, bundles),
        )
        state = jax.tree.map(jnp.copy, state)  # a buffer that appears twice cannot be donated
        return call_for(chosen).wait_for(shards.vary(state, shards.axes_of(x)))

    @allows_transfers
    def update(
        updates: Any,
        state: SCGState,
        params: Any = None,
        *,
        value: ArrayLike | None = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, SCGState]:
        given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        if missing := [name for name, argument in given.items() if argument is None]:
            raise TypeError(
                f"update needs {', '.join(missing)}: call it as update(grad, state, params, "
                "value=value, grad=grad, value_fn=loss)."
            )
        assert value_fn is not None
        leaves, expected = _start(params).variables, jax.tree.leaves(state.grad)
        try:
            chex.assert_trees_all_equal_shapes(leaves, jax.tree.leaves(grad), expected)
        except AssertionError as error:
            raise ValueError("params, grad and the params given to init must match.") from error
        layout = _layout_of(_like(params, leaves), state.private.bundles)
        x, jac, incoming = (
            layout.bundles.join(jax.tree.leaves(tree)) for tree in (leaves, grad, updates)
        )
        call, keywords = call_for(chosen), _accepted_by(value_fn, extra_args)
        task = task_for(value_fn, keywords, Start(x, [], layout), state.value.dtype, call)
        flat = state._replace(grad=None, private=state.private._replace(bundles=[]))
        step, after = call.finish(call.run(_update, task, flat, incoming, jnp.asarray(value), jac))
        step, new_grad = map(layout.bundles.separate, (step, after.grad))
        after = after._replace(
            grad=_like(state.grad, new_grad),
            private=after.private._replace(bundles=state.private.bundles),
        )
        return _like(updates, step), after

    def task_for(
        value_fn: Callable[..., Any],
        keywords: dict[str, Any],
        start: Start,
        dtype: Any,
        call: CallContext,
    ) -> Task:
        def fun(params: Any, keywords: dict[str, Any]) -> Array:
            return jnp.asarray(value_fn(params, **keywords)).astype(dtype)

        method: Any = chosen
        if precondition is not None:
            method = dataclasses.replace(method, preconditioner=lambda g, _: precondition(g))
        options = options_from_keywords(fun, {"method": method, "gtol": gtol, "maxiter": math.inf})
        task = build_task(options, start, (keywords,), call)[0]
        # The plan is that of init, which sees no objective.
        return dataclasses.replace(
            task, plan=plan_for(start.variables, chosen, precondition is not None)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    task: Task, state: SCGState, updates: Vector, value: Array, jac: Vector
) -> tuple[Vector, SCGState]:
    x, settings = cast(Vector, task.start), task.settings()
    blank = jax.eval_shape(
        lambda: _blank_point(
            x, state.value, settings.direction_update, settings.plan, settings.termination
        )
    )
    before = _like(blank, state.private.point)
    objective = Frozen.of(task.objective, x, updates, jac)
    point, jac = _placed(before, x), objective.free_part(jac)
    outdated = _is_outdated(before.evaluated(), state.private.gradient_scale, x, value, jac)
    point = vectors.select(outdated, starting.reopen(point, settings, outdated), point)
    with shards.solving_along(task.axes):
        after = loop.run_one_iteration(PackedIterate.of(point), objective, settings)

    found = task.result(after).state
    new_x, new_jac, *_ = contents_of(found)
    step = objective.free_part(optax.tree.sub(new_x, x))
    dtype, line = before.scalars.precision.dtype, before.scalars.line
    old_length = vectors.norm(before.direction, dtype) * line.unit
    old_length = jnp.where(outdated, vectors.norm(jac, dtype), old_length)
    length, ended = vectors.norm(step, dtype), after.open()
    # A warm start has no large gradient to show the objective's scale, but the curvature shows it.
    curvature = ended.scalars.step.sy * ended.scalars.line.unit / length**2
    sizes = vectors.max_abs(jac, dtype), curvature * ended.scalars.monitor.start_size
    scale = state.private.gradient_scale
    for size in sizes:
        scale = jnp.maximum(scale, jnp.where(size < jnp.inf, size, 0))
    return step, SCGState(
        count=optax.safe_increment(state.count),
        learning_rate=jnp.where(length > 0, length / old_length, 0).astype(state.value.dtype),
        num_linesearch_steps=found.njev - before.scalars.njev,
        value=found.fun,
        grad=objective.whole_jac(objective.hold(new_x), new_jac),
        status=found.status,
        private=_Private(jax.tree.leaves(_placed(ended, optax.tree.add(x, step))), scale, []),
    )


def _blank_point(
    x: Vector, value: Array, direction_update: Any, plan: CurvaturePlan, termination: Termination
) -> Iterate:
    point = learning.prepare(blank_iterate(x, Evaluation(value, x, [])), direction_update, plan)
    return starting.with_origin(point, termination)


def _placed(point: Iterate, x: Vector) -> Iterate:
    """With the caller's parameters for the last point that was evaluated."""
    if point.last_evaluated is None:
        return point._replace(x=x)
    onward = vectors.select(point.scalars.modelled, point.x, x)
    return point._replace(x=onward, last_evaluated=point.last_evaluated._replace(x=x))


def _is_outdated(point: Iterate, scale: Array, x: Vector, value: Array, jac: Vector) -> Array:
    """Whether the caller's parameters or objective are no longer those that the state is of."""
    state, precision = point.scalars, point.scalars.precision

    def differ(left: Vector, right: Vector, size: Array) -> Array:
        largest = vectors.max_abs(optax.tree.sub(left, right), precision.dtype)
        return ~(largest <= precision.roundings(noise.ROUNDINGS) * size)

    # Callers disagree on whether a complex gradient is conjugated, so only sizes are compared.
    sizes = [abs(leaf) for leaf in jac]
    known = [abs(leaf) for leaf in vectors.scale(state.line.unit, point.gradient)]
    gradient_size = scale + vectors.max_abs(known, precision.dtype)
    value_size = jnp.maximum(abs(state.fun), abs(state.monitor.start_fun))
    return (
        (state.nfev == 0)
        | differ(x, point.x, vectors.max_abs(x, precision.dtype) * 4 / noise.ROUNDINGS)
        | differ([value.astype(state.fun.dtype)], [state.fun], value_size)
        | differ(optax.tree.cast_like(sizes, known), known, gradient_size)
    )


def _accepted_by(value_fn: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every member all keywords, so some may be meant for others."""
    if not keywords:
        return {}
    parameters = inspect.signature(value_fn).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def _start(params: Any) -> Start:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        raise TypeError("params must hold floating-point or complex arrays, and nothing else.")
    layout = VariableLayout.unbundled(split(leaves)[1], [Role.VARIABLE] * len(leaves))
    return Start(to_floats(leaves), [], layout)


def _layout_of(params: Any, bundles: list[dict[int, None]]) -> VariableLayout:
    leaves, static_tree = split(params)
    members = tuple(tuple(sorted(places)) for places in bundles)
    shapes = (tuple(leaves[at].shape for at in group) if group[1:] else None for group in members)
    roles = (Role.VARIABLE,) * len(members)
    return VariableLayout(static_tree, roles, Bundles(members, tuple(shapes)))


def _like(tree: Any, leaves: Vector) -> Any:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
