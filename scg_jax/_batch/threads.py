"""Runs a batch from the host, a chunk at a time, on several threads or devices.

Short chunks keep every worker busy to the end, and let Python see Ctrl-C between them.
"""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scg_jax._batch import host_arrays
from scg_jax._batch.chunk_solvers import chunk_solver_for
from scg_jax._batch.host_arrays import Rows
from scg_jax._batch.progress import BatchBar, lowest_success
from scg_jax._batch.template import BatchTemplate
from scg_jax._core import flattening
from scg_jax._core.placement import allows_transfers, home_of, is_cpu
from scg_jax._core.precision import is_x64
from scg_jax._core.status import Status
from scg_jax._task.result import Result
from scg_jax._task.supervisor import Supervisor
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext

SHORTEST_SECONDS = 0.004  # of a chunk; each costs half a millisecond
LONGEST_SECONDS = 0.25
FIRST_CHUNK = 32  # the most rows before their speed is known
REFILLS = 4  # the fewest starts in a chunk for each lane, as a pool idles while it drains
CPU_CAPACITY, ACCELERATOR_CAPACITY = 8192, 2**18
CHUNK_BYTES = 2**26  # of a chunk's inputs, matrices and histories


def workers_for(devices: list[Any], task: Task) -> list[Any]:
    """A device for each thread. None stands for the default device."""
    if task.callback is not None:
        return devices[:1]  # so that the callback sees one solve at a time
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return devices * (max(1, (cores or 1) // len(devices)) if is_cpu(devices[0]) else 1)


def chunk_capacity(
    columns: list[Any], template: BatchTemplate, workers: list[Any], in_slices: bool
) -> int:
    """A power of two, so that batches of similar size share a compilation."""
    row_bytes = sum(math.prod(column.shape[1:]) * column.dtype.itemsize for column in columns)
    if template.task.history:
        row_bytes += template.example(columns).history_bytes
    if in_slices and template.task.callback is not None:
        return 1  # so that it sees one solve at a time
    if in_slices and template.task.plan.dense:  # each row keeps a matrix from one slice to the next
        row_bytes += 8 * flattening.size(template.example(columns).variables) ** 2
    most = CPU_CAPACITY if is_cpu(workers[0]) else ACCELERATOR_CAPACITY
    wanted = min(len(columns[0]) / len(workers), most, CHUNK_BYTES / row_bytes / 2)
    return 2 ** max(0, math.ceil(math.log2(wanted)))


def solve_in_chunks(
    columns: list[Any],
    template: BatchTemplate,
    workers: list[Any],
    capacity: int,
    progress: bool,
    supervisor: Supervisor,
    call: CallContext,
) -> tuple[Rows, Callable[[Rows], Result]]:
    """The leaves of the results on the host, and a function that makes a Result of them."""
    rows, size = list(map(host_arrays.to_host, columns)), len(columns[0])
    with supervisor.clock_stopped():
        solvers = {
            device: chunk_solver_for(columns, template, device, capacity, supervisor)
            for device in set(workers)
        }
    treedef: Any
    kinds, treedef = jax.tree.flatten(solvers[workers[0]].output_kinds)
    results, lock = [host_arrays.empty(kind, size) for kind in kinds], threading.Lock()
    lanes, home, bar = template.schedule.lanes or 1, home_of((columns, template)), BatchBar(size)

    def store(taken: slice | np.ndarray, found: Rows) -> None:
        if isinstance(taken, np.ndarray) and taken[-1] - taken[0] < len(taken):
            taken = slice(taken[0], taken[-1] + 1)  # which NumPy copies far faster
        with lock:
            for column, part in zip(results, found, strict=True):
                column[taken] = part

    def to_result(leaves: Rows) -> Result:
        return treedef.unflatten(host_arrays.from_host(leaves, kinds, home))

    def so_far() -> Result:
        with lock:
            return to_result([column.copy() for column in results])

    def work(device: Any, _: CallContext = call) -> None:
        """It holds the call, as after Ctrl-C a chunk still needs its callbacks."""
        rate = None
        while not supervisor.is_out_of_time and (taken := chunks.take(rate)) is not None:
            began, count = time.perf_counter(), len(taken)
            for found in solvers[device].solve([column[taken] for column in rows]):
                store(taken, found)
                if chunks.cancelled or supervisor.is_out_of_time:
                    return
            if progress:
                bar.add(count, lowest_success(treedef.unflatten(found), xp=np))
            rate = count / (time.perf_counter() - began + 1e-9)

    is_pending = np.ones(size, bool)
    for taken, found in solvers[workers[0]].unstarted(rows):
        store(taken, found)
        is_pending[taken] = treedef.unflatten(found).status == Status.RUNNING
    if progress and not is_pending.all():
        bar.add(np.sum(~is_pending), lowest_success(treedef.unflatten(results), xp=np))
    least = 1 if lanes == 1 else REFILLS * lanes
    chunks = _Chunks(np.flatnonzero(is_pending), len(workers), least, most=capacity)
    try:
        run_in_threads(work, workers, meanwhile=lambda: supervisor.checkpoint_if_due(so_far))
    except KeyboardInterrupt:
        supervisor.checkpoint(so_far)
        raise
    finally:
        chunks.cancelled = True
        bar.close()
    if supervisor.has_limit:
        status = treedef.unflatten(results).status
        status[status == Status.RUNNING] = Status.TIME_LIMIT
    return results, to_result


class _Chunks:
    """Hands out the rows in order, in shares that shrink towards the end to balance the work."""

    def __init__(self, rows: np.ndarray, workers: int, least: int, most: int) -> None:
        self.cancelled, self._rows = False, rows
        self._size, self._workers, self._least, self._most = len(rows), workers, least, most
        self._next = 0
        self._lock = threading.Lock()

    def take(self, rows_per_second: float | None) -> np.ndarray | None:
        with self._lock:
            left = self._size - self._next
            if self.cancelled or not left:
                return None
            count = min(max(self._wanted(left, rows_per_second), self._least), self._most, left)
            self._next += count
            return self._rows[self._next - count : self._next]

    def _wanted(self, left: int, rate: float | None) -> int:
        share = -(-self._size // self._workers)
        if rate is None:
            return min(FIRST_CHUNK, share // FIRST_CHUNK)
        shortest = min(share, int(SHORTEST_SECONDS * rate))
        balanced = left // self._workers if left > 2 * shortest else min(left, share)
        return min(balanced, int(LONGEST_SECONDS * rate))


def run_in_threads(
    work: Callable[[Any], None], workers: list[Any], meanwhile: Callable[[], None]
) -> None:
    """The caller only waits, so Ctrl-C reaches it at once, even in the middle of a chunk."""
    outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    x64 = is_x64()

    @allows_transfers
    def guarded(device: Any) -> None:
        try:
            with jax.enable_x64(x64):  # a setting made by `with` belongs to one thread
                work(device)
        except BaseException as error:
            outcomes.put(error)
        else:
            outcomes.put(None)

    for device in workers:
        threading.Thread(target=guarded, args=(device,), name="scg_jax worker").start()
    for _ in workers:
        error = _wait_for(outcomes, meanwhile)
        if error is not None:
            raise error


def _wait_for(
    outcomes: queue.SimpleQueue[BaseException | None], meanwhile: Callable[[], None]
) -> BaseException | None:
    while True:
        try:
            return outcomes.get(timeout=0.1)  # on Windows an endless wait cannot be interrupted
        except queue.Empty:
            meanwhile()
