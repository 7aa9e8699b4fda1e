"""The front door for batches."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax

from scg_jax._api.minimize import options_from_keywords
from scg_jax._api.supervision import supervisor_for
from scg_jax._batch import threads
from scg_jax._batch.loaded import with_outdated_starts_reopened
from scg_jax._batch.processes import check_devices, local_devices, solve_across_processes
from scg_jax._batch.result import BatchResult
from scg_jax._batch.schedule import Schedule
from scg_jax._batch.template import (
    BatchTemplate,
    build_template,
    invert_hessians,
    schedule_for,
    solve_on_devices,
    solve_rows,
)
from scg_jax._core.aliasing import snapshot
from scg_jax._core.placement import allows_transfers, home_of, is_cpu, without_compiling
from scg_jax._core.static_tree import is_traced
from scg_jax._implicit import inverse_hessian
from scg_jax._task.intake import call_for
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, contents_of
from scg_jax._task.supervisor import Supervisor
from scg_jax._tracing.call import CallContext


@allows_transfers
def multistart(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    batched_args: Any = (),
    devices: Sequence[Any] | None = None,
    schedule: Literal["auto", "serial", "pool", "accelerator"] = "auto",
    lanes: int | None = None,
    **options: Any,
) -> BatchResult:
    """Minimise from many starts, or solve many problems, spending no work on finished ones.

    Args:
        fun: `fun(x, *args, *batched_args)`, as for `minimize`.
        x0s: The starts: a pytree whose every array has a leading batch axis. The `state` of an
            earlier batch resumes it.
        args: Arguments that all starts share.
        batched_args: Arguments whose every array has a row for each start.
        devices: The devices to spread the batch over, such as `jax.devices()`.
        schedule: "serial" solves one start after another on each core. "pool" and "accelerator"
            advance many lanes in step, and refill those that finish. "auto" chooses from the
            device and the objective.
        lanes: How many starts a pool has in flight. None chooses from the memory that each needs.
        **options: Any option of `minimize`.

    Returns:
        A `Result` whose every array has a leading batch axis, in the order of the starts, with
        the methods `best()` and `minima()`.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> batch = scg_jax.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.linspace(-2, 2, 8))
        >>> print(f"{batch.best().x:.3f}", len(batch.minima()))
        -1.030 2
    """
    checked = options_from_keywords(fun, options)
    asked, devices = Schedule(schedule, lanes), check_devices(devices)
    call = call_for(checked.method)
    is_whole = call.is_staged or any(map(_stays_on_device, jax.tree.leaves((x0s, batched_args))))
    # Each of the devices runs a program of its own, which no mesh can hold.
    leaves_mesh = devices is not None and call.is_plain and not is_whole
    with jax.set_mesh(None) if leaves_mesh else contextlib.nullcontext():
        columns, template, structure = build_template(checked, x0s, args, batched_args, asked, call)
        supervisor = supervisor_for(checked, call, structure, (columns, template), devices)
        if is_whole and supervisor.needs_clock:
            raise ValueError(
                "time_limit and checkpoint need the host to hand out the starts, but these are "
                "sharded. Pass them unsharded, with devices=jax.devices()."
            )
        with supervisor.clock_stopped():
            columns = with_outdated_starts_reopened(columns, template, call)
        if is_whole or call.owners or any(map(is_traced, jax.tree.leaves(template))):
            result = _solve_as_one_program(columns, template, devices, call)
        else:
            result = _solve_from_host(columns, template, devices, supervisor, call)
        if checked.hess_inv:
            supervisor.checkpoint(lambda: result)  # as the Hessians may take long
            result = inverse_hessian.added_to(
                result, partial(call.run, invert_hessians, columns, template)
            )
    call.finish(result, is_watched=bool(checked.callback or checked.progress))
    supervisor.checkpoint(lambda: result)
    return BatchResult(
        result.success, _with_own_origin(structure, result, call).attach_to(result.state)
    )


def _with_own_origin(
    structure: ResultStructure, result: Result, call: CallContext
) -> ResultStructure:
    """The caller may overwrite or donate the starts, so the result gets a copy, placed like x."""
    if structure.origin is None:
        return structure
    pairs = zip(contents_of(result.state).x, structure.origin, strict=True)
    origin = [without_compiling(lambda _, start: start.copy(), *pair) for pair in pairs]
    return dataclasses.replace(structure, origin=call.wait_for(snapshot(origin)))


def _solve_from_host(
    columns: list[Any],
    template: BatchTemplate,
    devices: list[Any] | None,
    supervisor: Supervisor,
    call: CallContext,
) -> Result:
    local = local_devices(devices, home_of((columns, template)))
    workers = threads.workers_for(local, template.task)
    capacity = threads.chunk_capacity(columns, template, workers, supervisor.needs_clock)
    chosen = schedule_for(columns, template, capacity, is_cpu(local[0]))
    quiet, progress = template.without_progress(chosen), template.task.progress

    def solve_here(columns: list[Any]) -> Any:
        return threads.solve_in_chunks(
            columns, quiet, workers, capacity, progress, supervisor, call
        )

    if devices is not None and len(local) < len(devices):
        return solve_across_processes(columns, solve_here)
    found, to_result = solve_here(columns)
    return to_result(found)


def _stays_on_device(column: Any) -> bool:
    """Whether the column is being traced, or has been sharded by the caller."""
    if is_traced(column):
        return True
    return isinstance(column, jax.Array) and not column.is_fully_replicated


def _solve_as_one_program(
    columns: list[Any], template: BatchTemplate, devices: list[Any] | None, call: CallContext
) -> Result:
    if devices is None:
        return call.run(solve_rows, columns, None, template)
    return call.run(solve_on_devices, columns, template, tuple(devices))
