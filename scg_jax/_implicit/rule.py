"""Gives any way of running a task the derivatives of its solution."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from scg_jax._core import shards
from scg_jax._core.static_tree import split
from scg_jax._core.status import Status
from scg_jax._implicit import kkt, nan_on_failure
from scg_jax._implicit.nan_on_failure import is_inexact
from scg_jax._implicit.tangents import PerturbedTask, Tangents, at_solution
from scg_jax._task.result import Result
from scg_jax._task.state import State, contents_of, with_contents
from scg_jax._task.task import Task

SMALL = 1024  # entries, up to which an array may be copied for each lane whatever the size of x


def differentiable(run: Callable[..., Result], task: Task, *extras: Any) -> Result:
    """`run(task, *extras)`, which is never itself differentiated."""

    treedef: Any = jax.tree.structure((task, extras))

    @jax.jit  # so that the rule does not trace it again
    def traced_once(leaves: list[Array]) -> Result:
        task, extras = treedef.unflatten(leaves)
        with shards.solving_along(task.axes):
            return run(task, *extras)

    return _solve(traced_once, task, extras)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(run: Callable[..., Result], task: Task, extras: Any) -> tuple[Result, Array]:
    result = run(jax.tree.leaves((task, extras)))
    # Under vmap the dummy must be batched whenever its tangent is, so it is no constant.
    return result, (result.nit >= 0).astype(jnp.float32)


@partial(_solve.defjvp, symbolic_zeros=True)
def _rule(run: Callable[..., Result], primals: Any, tangents: Any) -> Any:
    # Calling `_solve`, not `run`, makes higher derivatives use this rule too.
    result, dummy = _solve(run, *primals)
    with shards.solving_along(primals[0].axes):
        dstate, ddummy = _tangents(primals[0], tangents[0], result.state, dummy)
    return (result, dummy), (Result(_zero(result.success), dstate), ddummy)


def _tangents(task: Task, dtask: Task, state: State, dummy: Array) -> tuple[State, Array]:
    failed = _has_failed(state, task)
    given = [tangent for tangent in jax.tree.leaves(dtask) if _is_perturbed(tangent)]
    failure_flag = nan_on_failure.failure_flag(failed, dummy, given)
    contents = contents_of(state)
    x = [nan_on_failure.hold_if(failed, leaf) for leaf in contents.x]
    perturbed = _perturbed_task(task, dtask, failed, max(SMALL, sum(leaf.size for leaf in x)))
    if perturbed.inputs:
        tangents_at = at_solution if task.penalty is None else kkt.at_solution
        found = tangents_at(perturbed, jax.lax.stop_gradient(task), x, state, failed, failure_flag)
    else:  # only the start or a limit varies, which a solution does not notice
        multipliers = contents.rows and contents.rows.multipliers
        found = jax.tree.map(_zero, Tangents(x, state.fun, x, contents.aux, multipliers))
    found = nan_on_failure.spoil(failed, failure_flag, found)
    zeros = jax.tree.map(_zero, state)
    # The path to a solution has no implicit derivative.
    history, always = contents_of(zeros).history, jnp.asarray(True)
    if history is not None:
        history = nan_on_failure.spoil(
            always, nan_on_failure.failure_flag(always, dummy, given), history
        )
    moved = with_contents(  # the constants in x are those of x0
        zeros, x=found.x, jac=found.jac, aux=found.aux, history=history, structure=dtask.structure
    )
    if (rows := contents_of(zeros).rows) is not None:
        moved = with_contents(moved, rows=rows._replace(multipliers=found.multipliers))
    return dataclasses.replace(moved, fun=found.fun), failure_flag


def _has_failed(state: State, task: Task) -> Array:
    if task.derivative.best_effort:
        return state.status == Status.NONFINITE
    # With a gtol, the precision limit is a minimum that merely falls short of it.
    at_minimum = task.settings().termination.at_precision_limit
    return (state.status != Status.CONVERGED) & (state.status != at_minimum)


def _perturbed_task(task: Task, dtask: Task, failed: Array, small: int) -> PerturbedTask:
    """Cuts a failed solve off from its inputs, whose derivatives there may well be NaN."""
    leaves, static_tree = split(task.definition, lambda leaf: True)
    tangents = jax.tree.leaves(dtask.definition)
    varying = [i for i, tangent in enumerate(tangents) if _is_perturbed(tangent)]

    def is_own(leaf: Array) -> bool:
        """What shards share cannot be cut off from just one of them."""
        return shards.axes_of(failed) <= shards.axes_of(leaf)

    # A higher derivative may be taken in any leaf, but vmap would copy a large one for each lane.
    held = [
        nan_on_failure.hold_if(failed, leaf)
        if is_own(leaf) and is_inexact(leaf) and (i in varying or jnp.size(leaf) <= small)
        else leaf
        for i, leaf in enumerate(leaves)
    ]

    def task_at(inputs: list[Array]) -> Task:
        replaced = dict(zip(varying, inputs, strict=True))
        merged = [replaced.get(i, leaf) for i, leaf in enumerate(held)]
        return dataclasses.replace(task, **static_tree.fill(merged))

    cut = [jnp.where(failed, 0, tangents[i]) if is_own(leaves[i]) else tangents[i] for i in varying]
    return PerturbedTask(task_at, [held[i] for i in varying], cut)


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_inexact(tangent)


def _zero(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if is_inexact(leaf) else zero_from_primal(leaf, symbolic_zeros=True)
