"""Shares a batch among the processes of `jax.distributed`, which talk only at the end."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from scg_jax._batch import host_arrays
from scg_jax._batch.host_arrays import Rows
from scg_jax._task.result import Result


def solve_across_processes(
    columns: list[Any],
    devices: list[Any],
    solve_here: Callable[[list[Any]], tuple[Rows, Callable[[Rows], Result]]],
) -> Result:
    """Every process must hold the same columns, and every one gets the whole result."""
    size, processes = len(columns[0]), jax.process_count()
    if len({device.process_index for device in devices}) != processes:
        raise ValueError("devices must be all of this process, or hold some of every process.")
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
