"""A call of `multistart`, checked, and the programs that it compiles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import mapped_aval
from jax.sharding import AxisType, Mesh, PartitionSpec

from scg_jax._batch import solve_programs
from scg_jax._batch.rows import take_rows
from scg_jax._batch.schedule import Schedule, choose
from scg_jax._batch.task_batch import TaskBatch
from scg_jax._batch.vmap_rule import UnpaddedRows
from scg_jax._core import shards
from scg_jax._core.cache import Cache
from scg_jax._core.mapping import Skip, map_in_batches
from scg_jax._core.static_tree import Row, StaticTree, is_array, split
from scg_jax._core.status import Status
from scg_jax._implicit import inverse_hessian
from scg_jax._inputs import narrowing
from scg_jax._inputs.arguments import as_args, check_data
from scg_jax._inputs.variables import numbers_to_arrays
from scg_jax._task.intake import as_start, build_task
from scg_jax._task.options import Options
from scg_jax._task.result import Result
from scg_jax._task.state import (
    InverseHessian,
    ResultStructure,
    State,
    contents_of,
    without_large_factor,
    without_origin,
)
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext

_schedules: Cache[Schedule] = Cache()


class BatchTemplate(NamedTuple):
    """All that the starts share. What differs is in `columns`: arrays with a row for each start."""

    task: Task  # with the index of a column in place of each array that differs
    schedule: Schedule

    def task_for(self, row: list[Any]) -> Task:
        return jax.tree.map(lambda leaf: row[leaf] if type(leaf) is int else leaf, self.task)

    def example(self, columns: list[Any]) -> Task:
        """The task of any one start, with shapes in place of its own arrays."""
        return self.task_for([_kind(column.shape[1:], column) for column in columns])

    def without_progress(self, chosen: Schedule) -> "BatchTemplate":
        return BatchTemplate(dataclasses.replace(self.task, progress=False), chosen)


def build_template(
    options: Options, x0s: Any, args: Any, batched_args: Any, schedule: Schedule, call: CallContext
) -> tuple[list[Any], BatchTemplate, ResultStructure]:
    """The columns, the template, and the structure of the results."""
    columns, static_tree, origin = _to_columns(x0s, options.fixed, batched_args)
    size = len(columns[0])
    rows = [Row(at, mapped_aval(size, 0, jax.typeof(column))) for at, column in enumerate(columns)]
    start, own_args = static_tree.fill(rows)
    task, structure = build_task(options, start, as_args(args) + own_args, call)
    if options.hess_inv:
        inverse_hessian.require_room(task, size)
    if options.history:
        task.history_guard()(size)
    task = jax.tree.map(lambda leaf: leaf.column if isinstance(leaf, Row) else leaf, task)
    return columns, BatchTemplate(task, schedule), dataclasses.replace(structure, origin=origin)


def _to_columns(x0s: Any, fixed: Any, batched_args: Any) -> tuple[list[Any], StaticTree, Any]:
    if isinstance(x0s, State) and not x0s.status.ndim:
        raise ValueError("x0s is the state of one solve, not of a batch. Resume it with minimize.")
    batched_args = tuple(map(numbers_to_arrays, as_args(batched_args)))
    named = {"x0s": x0s.x if isinstance(x0s, State | Result) else numbers_to_arrays(x0s)}
    _check_batch_sizes(named | {"batched_args": batched_args})
    check_data("batched_args", batched_args)
    start = as_start(x0s, fixed, batch_axes=1)
    if isinstance(start, State):
        start, origin = without_origin(start), contents_of(start).structure.origin
    else:
        origin = start.variables
    columns, static_tree = split((start, batched_args))
    return list(map(narrowing.fresh_view, columns)), static_tree, origin


def _check_batch_sizes(trees: dict[str, Any]) -> None:
    shapes = {
        name + jax.tree_util.keystr(path): leaf.shape
        for name, tree in trees.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if is_array(leaf)
    }
    scalars = [name for name, shape in shapes.items() if not shape]
    if scalars:
        raise ValueError(
            f"Every leaf needs a leading batch axis, but these have none: {', '.join(scalars)}."
        )
    sizes = ", ".join(f"{name} has {shape[0]}" for name, shape in shapes.items())
    if len({shape[0] for shape in shapes.values()}) > 1:
        raise ValueError(f"The leaves disagree on the number of starts: {sizes}.")
    if any(shape[0] == 0 for shape in shapes.values()):
        raise ValueError(f"The batch is empty: {sizes}.")


def solve_rows(columns: list[Array], share: UnpaddedRows | None, template: BatchTemplate) -> Result:
    """Solve the rows that `share` counts, or all of them."""

    def solve(row: list[Array]) -> Result:
        result = solve_programs.solve(template.task_for(row), template.schedule, share)
        return Result(result.success, without_large_factor(result.state))

    return jax.vmap(solve)(columns)


def map_tasks(
    function: Callable[..., Any],
    columns: list[Array],
    template: BatchTemplate,
    at_once: int,
    *others: Any,
    skip: Skip | None = None,
) -> Any:
    """`function(task, *rows of the others)` for every start. `skip` sees `(columns, *others)`."""

    def on_row(rows: tuple[Any, ...]) -> Any:
        return function(template.task_for(rows[0]), *rows[1:])

    with shards.solving_along(template.task.axes):
        if any(jax.typeof(column).sharding.mesh.size > 1 for column in columns):
            return jax.vmap(on_row)((columns, *others))  # a loop over the rows would gather them
        return map_in_batches(on_row, (columns, *others), at_once, skip)


def invert_hessians(columns: list[Array], template: BatchTemplate, states: State) -> InverseHessian:
    example = template.example(columns)
    at_once = inverse_hessian.solves_at_once(example)
    skip = Skip(lambda rows: rows[1].status != Status.CONVERGED, inverse_hessian.failed(example))
    return map_tasks(inverse_hessian.inverse_hessian, columns, template, at_once, states, skip=skip)


def solve_on_devices(
    columns: list[Array], template: BatchTemplate, devices: tuple[Any, ...]
) -> Result:
    """One program in which each device solves an equal share, with no traffic between them."""
    size = len(columns[0])
    share = -(-size // len(devices))
    rows = np.minimum(np.arange(share * len(devices)), size - 1)
    padded = columns if len(rows) == size else [take_rows(column, rows) for column in columns]
    if jax.sharding.get_abstract_mesh().empty:
        counts = np.clip(size - share * np.arange(len(devices), dtype=np.int32), 0, share)
        results = jax.shard_map(
            lambda columns, count: solve_rows(columns, UnpaddedRows(count[0], size), template),
            mesh=Mesh(np.array(devices), ("starts",), axis_types=(AxisType.Auto,)),
            in_specs=PartitionSpec("starts"),
            out_specs=PartitionSpec("starts"),
            check_vma=False,
        )(padded, counts)
    else:
        results = solve_rows(_over_set_mesh(padded, devices), None, template)
    if len(rows) == size:
        return results
    return jax.tree.map(lambda leaf: take_rows(leaf, slice(size)), results)


def _over_set_mesh(columns: list[Array], devices: tuple[Any, ...]) -> list[Array]:
    """A traced program can have no other mesh than the one that is set."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.size != len(devices):
        raise ValueError(
            f"Under jit, devices must be all {mesh.size} of the mesh that is set; got {devices}."
        )
    if mesh.explicit_axes:
        return jax.sharding.reshard(columns, PartitionSpec(mesh.explicit_axes))
    return jax.lax.with_sharding_constraint(columns, PartitionSpec(mesh.axis_names))


def schedule_for(
    columns: list[Any], template: BatchTemplate, capacity: int, on_cpu: bool
) -> Schedule:
    """For chunks of `capacity` starts."""
    leaves, treedef = jax.tree.flatten(template.task)
    varies = tuple((type(leaf) is int,) for leaf in leaves)
    shapes: list[Any] = [
        _kind((capacity, *columns[leaf].shape[1:]), columns[leaf])
        if flag
        else _kind(leaf.shape, leaf)
        for leaf, (flag,) in zip(leaves, varies, strict=True)
    ]
    return _schedules.get(
        (template.schedule, treedef, tuple(shapes), varies, on_cpu),
        lambda: choose(template.schedule, TaskBatch(treedef, shapes, (capacity,), varies), on_cpu),
    )


def _kind(shape: tuple[int, ...], like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.typeof(like).dtype)
