"""Checks `devices`, and shares a batch among the processes that hold them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from scg_jax._batch import host_arrays
from scg_jax._batch.host_arrays import Rows
from scg_jax._task.result import Result


def check_devices(devices: Any) -> list[Any] | None:
    if devices is None:
        return None
    listed = (
        list(devices) if isinstance(devices, Sequence) or hasattr(devices, "flat") else [devices]
    )
    if not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}.")
    if not listed or len(set(listed)) < len(listed) or len({d.platform for d in listed}) > 1:
        raise ValueError(f"devices must be distinct, of one platform, and not empty; got {listed}.")
    return listed


def local_devices(devices: list[Any] | None, home: Any) -> list[Any]:
    """Those of this process; or without any, the one where the data is."""
    if devices is None:
        return [home]
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("devices holds no device of this process.")
    processes = {device.process_index for device in devices}
    if len(local) < len(devices) and len(processes) != jax.process_count():
        raise ValueError("devices must be all of this process, or hold some of every process.")
    return local


def solve_across_processes(
    columns: list[Any],
    solve_here: Callable[[list[Any]], tuple[Rows, Callable[[Rows], Result]]],
) -> Result:
    """Every process must hold the same columns, and gets the whole result. They talk only then."""
    size, processes = len(columns[0]), jax.process_count()
    # Dealing rows in turn shares out hard starts evenly, even if the batch is sorted.
    dealt = np.arange(jax.process_index(), size, processes)
    mine = dealt if dealt.size else np.zeros(1, int)
    found, to_result = solve_here([column[mine] for column in columns])
    share = -(-size // processes)
    gathered = multihost_utils.process_allgather([host_arrays.pad(leaf, share) for leaf in found])
    in_order = [
        leaf.swapaxes(0, 1).reshape(processes * share, *leaf.shape[2:]) for leaf in gathered
    ]
    return to_result([leaf[:size] for leaf in in_order])
