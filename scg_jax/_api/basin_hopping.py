"""The front door for a global search."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from scg_jax._api.minimize import options_from_keywords
from scg_jax._api.supervision import supervisor_for
from scg_jax._batch import host_arrays, threads
from scg_jax._batch.hopping import descent, resuming, staged
from scg_jax._batch.hopping.archive import KEPT
from scg_jax._batch.hopping.hosted import Crew, HostedSearch
from scg_jax._batch.hopping.own_move import trace_move
from scg_jax._batch.hopping.plan import Plan, most_walkers, schedule_of_team
from scg_jax._batch.hopping.polish import Finds, Polished, polish
from scg_jax._batch.hopping.result import HoppingResult
from scg_jax._batch.hopping.walker import Landscape
from scg_jax._batch.processes import check_devices, local_devices
from scg_jax._batch.progress import BatchBar
from scg_jax._batch.schedule import Schedule
from scg_jax._core.placement import allows_transfers, home_of, is_cpu, on_mesh_of, sharding_of
from scg_jax._core.programs import compile_ahead
from scg_jax._core.static_tree import is_traced
from scg_jax._implicit import inverse_hessian
from scg_jax._inputs.arguments import as_args
from scg_jax._task.intake import as_start, build_task, call_for
from scg_jax._task.options import as_count, real_scalar
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, contents_of, with_contents
from scg_jax._task.supervisor import Supervisor
from scg_jax._tracing.call import CallContext

Polish = Callable[[Finds], Polished]


@allows_transfers
def basin_hopping(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    hops: int = 10_000,
    target: ArrayLike | None = None,
    seed: ArrayLike = 0,
    move: Callable[[jax.Array, Any, Any], Any] | None = None,
    devices: Sequence[Any] | None = None,
    schedule: Literal["auto", "serial", "pool", "accelerator"] = "auto",
    lanes: int | None = None,
    **options: Any,
) -> HoppingResult:
    """Search for the lowest minimum of a smooth function that has many.

    Walkers hop from one local minimum to another, by a random move and a local solve. The size of
    the moves tunes itself, and there is no temperature.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        x0: Where the search begins. The `state` of an earlier search continues it.
        args: Further arguments of `fun`.
        hops: The most local solves, over all walkers, counted from the original start.
        target: End once f is this low, to within its rounding.
        seed: An integer or a JAX key. The same gives the same result on the same devices.
        move: `move(key, x, step)`, written with JAX, returns the point that a hop solves from.
            `step` is a pytree like x, with a tuned number in place of each array.
        devices: The devices to spread the walkers over, such as `jax.devices()`.
        schedule: As for `multistart`.
        lanes: How many walkers each core or device has in a pool.
        **options: Any option of `minimize` but `stop` and `callback`. `maxiter` and `maxfev` limit
            each solve, and `time_limit` the search. `gtol` is for the minima that are reported.

    Returns:
        The lowest distinct minima, 16 at most, lowest first, with their `count` and the `hops` made.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> found = scg_jax.basin_hopping(lambda x: (x / 4) ** 2 - jnp.cos(3 * x - 3), 20.0)
        >>> print(f"{found.best().x:.3f}", found.hops)
        0.986 10000
    """
    checked = options_from_keywords(fun, options)
    if checked.stop or checked.callback:
        raise TypeError(
            "stop and callback follow one solve, and a search makes thousands. End it with target, "
            "hops or time_limit, and watch it with progress=True."
        )
    if move is not None and not callable(move):
        raise TypeError(f"move must be None or a function move(key, x, step), got {move!r}.")
    if is_traced(hops):
        raise TypeError("hops sets the number of walkers, so it cannot be traced.")
    hops, target, seed = as_count("hops", hops, least=1), _as_target(target), _as_seed(seed)
    asked, devices = Schedule(schedule, lanes), check_devices(devices)
    call, saved = call_for(checked.method), resuming.saved_search(x0)
    start = as_start(x0 if saved is None else resuming.first_start(saved), checked.fixed)
    task, structure = build_task(checked, start, as_args(args), call)
    if checked.hess_inv:
        inverse_hessian.require_room(task, KEPT)
    layout = structure.layout
    landscape = Landscape(
        descent.task_for_hops(task),
        move and call.traced(trace_move(move, task, layout)),
        target,
        tuple(layout.variables_among(layout.bundles.shapes)),
    )
    plan = Plan(landscape, seed, hops, np.int32(0), None)
    supervisor = supervisor_for(checked, call, None, task, devices)
    sharding = sharding_of(task) if call.is_plain else None
    on_cpu = is_cpu(devices[0] if devices else home_of(task) if call.is_plain else None)
    polished_by = partial(call.run, _polish, task, None if call.is_staged else on_cpu, checked.hess_inv)
    earlier = saved and resuming.finds_in(saved, checked.fixed, task, call)
    if call.is_plain and sharding is None:
        found = _from_host(plan, earlier, asked, devices, checked.progress, supervisor, call, polished_by, structure)
    elif supervisor.needs_clock:
        raise ValueError("time_limit and checkpoint need data that is not sharded. Use devices.")
    else:
        chosen = schedule_of_team(landscape, asked, int(hops) // len(devices or [None]), on_cpu)
        with on_mesh_of(sharding):
            plan, earlier = resuming.continued(plan, earlier, polished_by)
            total = int(hops) if checked.progress else None
            finds = call.run(staged.search, plan, chosen, devices and tuple(devices), total)
            found = _as_result(polished_by(resuming.joined(finds, earlier)), structure, call)
    call.finish(found, is_watched=checked.progress)
    supervisor.checkpoint(lambda: found)
    return found


def _polish(task: Any, on_cpu: bool | None, hess_inv: bool, finds: Finds) -> Polished:
    return polish(finds, task, on_cpu, hess_inv)


def _from_host(
    plan: Plan, earlier: Finds | None, asked: Schedule, devices: list[Any] | None, progress: bool,
    supervisor: Supervisor, call: CallContext, polished_by: Any, structure: ResultStructure,
) -> HoppingResult:
    task = plan.landscape.task
    local = local_devices(devices, home_of(task))
    spans_processes = devices is not None and len(local) < len(devices)
    own_hops = int(plan.hops) // (jax.process_count() if spans_processes else 1)
    crew = Crew.of(threads.workers_for(local, task)[: most_walkers(own_hops)], spans_processes)
    schedule = schedule_of_team(plan.landscape, asked, own_hops // len(crew.devices), is_cpu(local[0]))
    with supervisor.clock_stopped():
        padded = earlier and resuming.padded(earlier, int(crew.sizes.sum()))
        plan, earlier = resuming.continued(plan, padded, polished_by)
        search = HostedSearch(plan, schedule, crew, call)

        def finds() -> Finds:
            return resuming.joined(search.finds(), earlier)

        compile_ahead(*polished_by.args, finds())

    def so_far() -> HoppingResult:
        return _as_result(polished_by(finds()), structure, call)

    bar = BatchBar(int(plan.hops), "basin_hopping", "hops") if progress else None
    try:
        search.run(supervisor, bar, meanwhile=lambda: supervisor.checkpoint_if_due(so_far))
    except KeyboardInterrupt as interruption:
        if not spans_processes:
            vars(interruption)["found"] = found = so_far()
            interruption.add_note("Its attribute `found` has the minima so far.")
            supervisor.checkpoint(lambda: found)
        raise
    finally:
        if bar is not None:
            bar.close()
    return so_far()


def _as_result(polished: Polished, structure: ResultStructure, call: CallContext) -> HoppingResult:
    """A plain call drops the spare rows, on the host so that it compiles nothing."""
    found = polished.result, polished.origin
    if call.is_plain:
        size = np.count_nonzero(polished.archive.count)
        kinds, treedef = jax.tree.flatten(found)
        rows = [host_arrays.to_host(leaf)[:size] for leaf in kinds]
        found = treedef.unflatten(host_arrays.from_host(rows, kinds, home_of(kinds)))
    result, origin = found
    state = dataclasses.replace(structure, origin=origin).attach_to(result.state)
    return HoppingResult(result.success, state)


def _as_target(target: Any) -> Any:
    if target is None:
        return np.float64(-np.inf)
    target = real_scalar("target", target, "None or a number")
    if not is_traced(target) and math.isnan(target):
        raise ValueError("target must be None or a number, got nan.")
    return target if is_traced(target) else np.float64(target)


def _as_seed(seed: Any) -> Any:
    """As 32 bits."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        return np.uint32(int(seed) % 2**32)
    if isinstance(seed, jax.Array | np.ndarray):
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return seed.astype(np.uint32)
        is_key = seed.shape == () and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if is_key or (seed.shape, seed.dtype) == ((2,), np.uint32):
            return jax.random.bits(seed, dtype=np.uint32)
    raise TypeError(f"seed must be an integer or a JAX key, got {seed!r}.")
