"""The loops that solve a batch of tasks: one after another, in a refilled pool, or all at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch.progress import Reporter
from scg_jax._batch.stacking import Stacking
from scg_jax._batch.task_batch import TaskBatch
from scg_jax._core import shards
from scg_jax._core.branch import update_if
from scg_jax._core.vectors import select
from scg_jax._solver import examination, review
from scg_jax._solver import lane as lanes
from scg_jax._solver.lane import Lane
from scg_jax._solver.stopping import criteria
from scg_jax._task.result import Result
from scg_jax._task.task import Task

Apply = Callable[..., Any]

WAITING_SHARE = 2  # live lanes for each that waits


def serial(tasks: TaskBatch, count: Array, reporter: Reporter) -> Result:
    """The nested loop on each of the first `count` tasks in turn."""
    shapes = _result_shapes(tasks)
    stacking = Stacking(shapes, tasks.size)

    def solve(carry: tuple[Array, list[Array], Any]) -> tuple[Array, list[Array], Any]:
        index, _, tally = carry
        result = tasks.solve_one(tasks.at(index))
        tally = reporter.add(tally, result, jnp.asarray(True), last=index == count - 1)
        return index + 1, shards.vary(stacking.joined(result)), shards.vary(tally)

    def solve_and_store(carry: Any) -> Any:
        # As a loop of one turn, a small solve is one kernel, its start and its result included.
        index, latest = carry[0][0], carry[0]
        latest = jax.lax.while_loop(lambda now: now[0] == index, solve, latest)
        store = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return latest, list(map(store, carry[1], latest[1]))

    kinds = jax.eval_shape(stacking.joined, shapes)
    blank = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
    # An index that varied between shards would make the data that it picks vary too.
    blank, tally, columns = shards.vary((blank, reporter.first_tally(), _blank_rows(kinds, tasks)))
    first = (jnp.zeros_like(count), blank, tally), columns
    columns = jax.lax.while_loop(lambda carry: carry[0][0] < count, solve_and_store, first)[1]
    return _unflatten(stacking.separated(columns), tasks)


class _Pool(NamedTuple):
    lanes: Lane
    task: Array  # the task in each lane; `count` or more if the lane is empty
    queued: Array  # the next task to take in
    results: Result
    tally: Any


def pool(tasks: TaskBatch, count: Array, reporter: Reporter, width: int, passes: int) -> Result:
    """`width` lanes in step. After each round of passes, finished ones hand over to new tasks."""

    def one_round(pool: _Pool) -> _Pool:
        occupied = pool.task < count
        apply = tasks.over(pool.task)
        advanced = _advance(apply, pool.lanes, passes, tasks)
        finished = occupied & ~apply(_is_to_go_on, advanced)
        found = apply(_result, advanced)
        rows = jnp.where(finished, pool.task, tasks.size)
        results = jax.tree.map(
            lambda column, entry: column.at[rows].set(entry, mode="drop"), pool.results, found
        )
        taken = jnp.cumsum(finished, dtype=jnp.int32)
        index = jnp.where(finished, pool.queued + taken - 1, pool.task)
        refilled = jax.vmap(select)(finished, take_in(index), advanced)
        tally = reporter.add(pool.tally, found, finished, last=~jnp.any(index < count))
        return _Pool(refilled, index, pool.queued + taken[-1], results, tally)

    def take_in(index: Array) -> Lane:
        return jax.vmap(lanes.retire)(tasks.over(index)(_begin), index >= count)

    index = jnp.arange(width, dtype=jnp.int32)
    first = _Pool(
        take_in(index),
        index,
        jnp.int32(width),
        _blank_rows(_result_shapes(tasks), tasks),
        reporter.first_tally(),
    )
    last = shards.while_loop(lambda pool: jnp.any(pool.task < count), one_round, first)
    return _unflatten(last.results, tasks)


def lockstep(tasks: TaskBatch, reporter: Reporter, passes: int) -> Result:
    """Every task in a lane of its own. Nothing is gathered, so a sharded batch stays in place."""
    apply = tasks.over_all

    def one_round(carry: tuple[Lane, Array, Any]) -> tuple[Lane, Array, Any]:
        before, unfinished, tally = carry
        after = _advance(apply, before, passes, tasks)
        running = apply(_is_to_go_on, after)
        finished = unfinished & ~running
        tally = reporter.add(tally, apply(_result, after), finished, last=~jnp.any(running))
        return after, running, tally

    first = apply(_begin)
    carry = (first, apply(_is_to_go_on, first) | True, reporter.first_tally())
    last = shards.while_loop(lambda carry: jnp.any(carry[1]), one_round, carry)[0]
    return shards.vary(apply(_result, last))  # the constants of x too, as the other drivers do


def _advance(apply: Apply, batch: Lane, passes: int, tasks: TaskBatch) -> Lane:
    """A fixed number of passes, which an accelerator runs without asking the host, then reviews."""
    batch = shards.fori_loop(0, passes, lambda _, batch: apply(_one_pass, batch), batch)
    return reviewed(apply, batch, tasks.example())


def reviewed(apply: Apply, batch: Lane, example: Task) -> Lane:
    if example.method.traits.safeguarded:
        batch = _review(apply, batch)
    if example.penalty is None:
        return batch
    is_over = jnp.any(apply(lambda _, lane: review.is_round_over(lane.scalars), batch))
    return update_if(is_over, lambda batch: apply(_end_round, batch), batch)


def _review(apply: Apply, batch: Lane) -> Lane:
    rescaling = jnp.any(apply(lambda _, lane: review.is_rescale_due(lane.scalars), batch))
    batch = update_if(rescaling, lambda batch: apply(_rescale, batch), batch)
    # An examination costs as much for one lane as for all, so wait until enough lanes need one.
    waiting = jnp.sum(apply(lambda _, lane: examination.is_due(lane.scalars), batch))
    live = jnp.sum(apply(lambda _, lane: lanes.is_live(lane.scalars), batch))
    enough = (waiting > 0) & (WAITING_SHARE * waiting >= live)
    return update_if(enough, lambda batch: apply(_examine, batch), batch)


def _begin(task: Task) -> Lane:
    return lanes.begin(task.first_iterate(), task.settings())


def _is_to_go_on(task: Task, lane: Lane) -> Array:
    return criteria.is_to_go_on(lane.scalars, task.settings())


def _one_pass(task: Task, lane: Lane) -> Lane:
    return lanes.one_pass(lane, task.objective, task.settings())


def _rescale(task: Task, lane: Lane) -> Lane:
    settings = task.settings()
    return lanes.review(lane, lambda point: review.rescale_if_due(point, settings), settings)


def _examine(task: Task, lane: Lane) -> Lane:
    settings = task.settings()
    return lanes.review(
        lane, lambda at: review.examine_if_due(at, task.objective, settings), settings
    )


def _end_round(task: Task, lane: Lane) -> Lane:
    settings = task.settings()
    return lanes.review(
        lane, lambda at: review.end_round_if_due(at, task.objective, settings), settings
    )


def _result(task: Task, lane: Lane) -> Result:
    return task.result(lane.point)


def _result_shapes(tasks: TaskBatch) -> Result:
    return tasks.shapes_of(lambda task: task.result(task.first_iterate()))


def _blank_rows(shapes: Any, tasks: TaskBatch) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((tasks.size, *leaf.shape), leaf.dtype), shapes)


def _unflatten(results: Result, tasks: TaskBatch) -> Result:
    return jax.tree.map(lambda leaf: leaf.reshape(tasks.shape + leaf.shape[1:]), results)
