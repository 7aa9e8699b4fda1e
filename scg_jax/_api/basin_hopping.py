"""The front door for a global search."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from scg_jax._api.minimize import options_from_keywords
from scg_jax._api.search import Search
from scg_jax._api.supervision import supervisor_for
from scg_jax._batch.hopping import descent, resuming
from scg_jax._batch.hopping.archive import KEPT
from scg_jax._batch.hopping.own_move import trace_move
from scg_jax._batch.hopping.plan import Plan
from scg_jax._batch.hopping.result import HoppingResult
from scg_jax._batch.hopping.walker import Landscape
from scg_jax._batch.processes import check_devices
from scg_jax._batch.schedule import Schedule
from scg_jax._core.placement import allows_transfers, on_mesh_of, sharding_of
from scg_jax._core.static_tree import is_traced
from scg_jax._implicit import inverse_hessian
from scg_jax._inputs.arguments import as_args
from scg_jax._task.intake import as_start, build_task, call_for
from scg_jax._task.options import as_count, real_scalar

_SCIPY_NAMES = {
    "niter": "The number of local solves is hops",
    "stepsize": "The step tunes itself",
    "T": "There is no temperature, as walkers only go downhill",
    "take_step": "Pass move(key, x, step)",
    "minimizer_kwargs": "Pass the options of minimize themselves, such as bounds",
    "rng": "Pass seed",
}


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
        Up to 16 of the lowest distinct minima, lowest first, with their `count` and the `hops`.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> found = scg_jax.basin_hopping(lambda x: (x / 4) ** 2 - jnp.cos(3 * x - 3), 20.0)
        >>> print(f"{found.best().x:.3f}", found.hops)
        0.986 10000
    """
    for name in options.keys() & _SCIPY_NAMES:
        raise TypeError(f"Unknown option {name!r}. {_SCIPY_NAMES[name]}.")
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
    task, structure = build_task(
        dataclasses.replace(checked, progress=False), start, as_args(args), call
    )
    if checked.hess_inv:
        inverse_hessian.require_room(task, KEPT)
    supervisor, layout = supervisor_for(checked, call, None, task, devices), structure.layout
    landscape = Landscape(
        descent.task_for_hops(task),
        None if move is None else call.traced(trace_move(move, task, layout)),
        target,
        tuple(layout.variables_among(layout.bundles.shapes)),
    )
    search = Search(
        Plan(landscape, seed, hops, np.int32(0), None),
        None if saved is None else resuming.finds_in(saved, checked.fixed, task, call),
        task,
        structure,
        asked,
        devices,
        checked.progress,
        call,
    )
    sharding = sharding_of(task) if call.is_plain else None
    if sharding is not None and supervisor.needs_clock:
        raise ValueError("In a search, time_limit and checkpoint need data that is not sharded.")
    with on_mesh_of(sharding):
        is_hosted = call.is_plain and sharding is None
        polished = search.from_host(supervisor) if is_hosted else search.as_one_program()
        if checked.hess_inv:
            supervisor.checkpoint(lambda: search.result(polished))  # as the Hessians may take long
            polished = search.with_inverse_hessians(polished)
        found = call.finish(search.result(polished), is_watched=checked.progress)
    supervisor.checkpoint(lambda: found)
    return found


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
