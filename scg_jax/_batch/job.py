"""A call of `multistart`, checked, and the programs that it compiles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec

from scg_jax import _programs
from scg_jax._batch.schedule import Request, Schedule, choose
from scg_jax._batch.tasks import Tasks
from scg_jax._batch.vmap_rule import Share
from scg_jax._intake import as_args, as_start, build_task
from scg_jax._options import Options
from scg_jax._problem.skeleton import Skeleton, is_array, split
from scg_jax._problem.variables import numbers_to_arrays
from scg_jax._result import Result
from scg_jax._state import State, without_large_factor


class Job(NamedTuple):
    """All that the starts share. What differs is in `columns`: arrays with a row for each start."""

    options: Options
    args: tuple[Any, ...]
    request: Request | Schedule
    skeleton: Skeleton  # of (start, batched_args), with a hole for each column


def to_columns(x0s: Any, batched_args: Any) -> tuple[list[Any], Skeleton]:
    batched_args = tuple(map(numbers_to_arrays, as_args(batched_args)))
    named = {"x0s": x0s.x if isinstance(x0s, State | Result) else numbers_to_arrays(x0s)}
    _check_batch_sizes(named | {"batched_args": batched_args})
    return split((as_start(x0s, "x0s"), batched_args))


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


def solve_rows(columns: list[Array], share: Share | None, job: Job) -> Result:
    """Solve the rows that `share` counts, or all of them."""

    def solve(row: list[Array]) -> Result:
        start, batched_args = job.skeleton.fill(row)
        result = _programs.solve(job.options, start, job.args + batched_args, job.request, share)
        return Result(result.success, without_large_factor(result.state))

    return jax.vmap(solve)(columns)


def solve_on_devices(columns: list[Array], job: Job, devices: tuple[Any, ...]) -> Result:
    """One program in which each device solves an equal share, with no traffic between them."""
    size = len(columns[0])
    share = -(-size // len(devices))
    mesh = Mesh(np.array(devices), ("starts",), axis_types=(AxisType.Auto,))
    rows = np.minimum(np.arange(share * len(devices)), size - 1)
    counts = np.clip(size - share * np.arange(len(devices), dtype=np.int32), 0, share)
    results = jax.shard_map(
        lambda columns, count: solve_rows(columns, Share(count[0], size), job),
        mesh=mesh,
        in_specs=PartitionSpec("starts"),
        out_specs=PartitionSpec("starts"),
        check_vma=False,
    )([column if len(rows) == size else column[rows] for column in columns], counts)
    return jax.tree.map(lambda leaf: leaf[:size], results)


def look_ahead(
    first_row: list[Array], job: Job, capacity: int, on_cpu: bool
) -> tuple[list[Array], Schedule]:
    """Trace one solve, to choose the schedule for chunks of `capacity` starts.

    Also returns a little of every array that it reads. These show whether a caller's `jit` or
    `grad` is tracing anything, even what the objective only closes over.
    """
    row = [column[0] for column in first_row]
    start, batched_args = job.skeleton.fill(row)
    leaves, treedef = jax.tree.flatten(build_task(job.options, start, job.args + batched_args))
    varies = tuple((any(leaf is entry for entry in row),) for leaf in leaves)
    leaves = list(map(jnp.asarray, leaves))
    shapes: list[Any] = [
        jax.ShapeDtypeStruct((capacity,) * flag + leaf.shape, leaf.dtype)
        for leaf, (flag,) in zip(leaves, varies, strict=True)
    ]
    chosen = choose(job.request, Tasks(treedef, shapes, (capacity,), varies), on_cpu)
    return [leaf[(slice(1),) * leaf.ndim] for leaf in leaves], chosen
