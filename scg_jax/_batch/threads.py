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
from scg_jax._batch.job import Job, solve_rows
from scg_jax._batch.progress import BatchBar, lowest_success
from scg_jax._batch.vmap_rule import Share
from scg_jax._core.programs import compile_ahead
from scg_jax._core.skeleton import split
from scg_jax._task.result import Result

LONGEST_SECONDS, SHORTEST_SECONDS = 0.25, 0.004  # of a chunk; each costs half a millisecond
FIRST_CHUNK = 32  # the most rows before their speed is known
REFILLS = 4  # the fewest starts in a chunk for each lane, as a pool idles while it drains
CPU_CAPACITY, ACCELERATOR_CAPACITY = 8192, 2**18
CHUNK_BYTES = 2**26  # of a chunk's inputs

Rows = list[np.ndarray]


def workers_for(devices: list[Any], job: Job) -> list[Any]:
    """A device for each thread. None stands for the default device."""
    if job.task.callback is not None:
        return devices[:1]  # so that the callback sees one solve at a time
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return devices * (max(1, (cores or 1) // len(devices)) if is_cpu(devices[0]) else 1)


def is_cpu(device: Any) -> bool:
    chosen = device or jax.config.jax_default_device or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def chunk_capacity(columns: list[Any], workers: list[Any]) -> int:
    """A power of two, so that batches of similar size share a compilation."""
    row_bytes = sum(math.prod(column.shape[1:]) * column.dtype.itemsize for column in columns)
    most = CPU_CAPACITY if is_cpu(workers[0]) else ACCELERATOR_CAPACITY
    wanted = min(len(columns[0]) / len(workers), most, CHUNK_BYTES / row_bytes / 2)
    return 2 ** max(0, math.ceil(math.log2(wanted)))


def home_of(inputs: Any) -> Any:
    """The one device that any of these arrays is committed to, if there is one."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    devices = {device for array in arrays if array.committed for device in array.devices()}
    return devices.pop() if len(devices) == 1 else None


def solve_in_chunks(
    columns: list[Any], job: Job, workers: list[Any], capacity: int, lanes: int, progress: bool
) -> tuple[Rows, Callable[[Rows], Result]]:
    """The leaves of the results on the host, and a function that makes a Result of them."""
    rows, size = list(map(host_arrays.to_host, columns)), len(columns[0])
    solvers = {device: _ChunkSolver(columns, job, device, capacity) for device in set(workers)}
    treedef: Any
    kinds, treedef = jax.tree.flatten(solvers[workers[0]].output_kinds)
    results = [host_arrays.empty(kind, size) for kind in kinds]
    chunks = _Chunks(size, len(workers), least=1 if lanes == 1 else REFILLS * lanes, most=capacity)
    bar = BatchBar(size)

    def work(device: Any) -> None:
        rate = None
        while (taken := chunks.take(rate)) is not None:
            began, count = time.perf_counter(), taken.stop - taken.start
            found = solvers[device].solve([column[taken] for column in rows])
            for column, part in zip(results, found, strict=True):
                column[taken] = part
            if progress and not chunks.cancelled:
                bar.add(count, lowest_success(treedef.unflatten(found), xp=np))
            rate = count / (time.perf_counter() - began + 1e-9)

    try:
        _run_in_threads(work, workers)
    finally:
        chunks.cancelled = True
        bar.close()
    home = home_of((columns, job))
    return results, lambda leaves: treedef.unflatten(host_arrays.from_host(leaves, kinds, home))


class _Chunks:
    """Hands out the rows in order, in shares that shrink towards the end to balance the work."""

    def __init__(self, size: int, workers: int, least: int, most: int) -> None:
        self.cancelled = False
        self._size, self._workers, self._least, self._most = size, workers, least, most
        self._next = 0
        self._lock = threading.Lock()

    def take(self, rows_per_second: float | None) -> slice | None:
        with self._lock:
            left = self._size - self._next
            if self.cancelled or not left:
                return None
            count = min(max(self._wanted(left, rows_per_second), self._least), self._most, left)
            self._next += count
            return slice(self._next - count, self._next)

    def _wanted(self, left: int, rate: float | None) -> int:
        share = -(-self._size // self._workers)
        if rate is None:
            return min(FIRST_CHUNK, share // FIRST_CHUNK)
        shortest = min(share, int(SHORTEST_SECONDS * rate))
        balanced = left // self._workers if left > 2 * shortest else min(left, share)
        return min(balanced, int(LONGEST_SECONDS * rate))


class _ChunkSolver:
    """A program for one device, compiled in the caller's thread and so under its JAX settings."""

    def __init__(self, columns: list[Any], job: Job, device: Any, capacity: int) -> None:
        self._kinds, self._device, self._capacity = columns, device, capacity
        arrays, skeleton = split(job)
        job = skeleton.fill(jax.device_put(arrays, device))  # once, and not for each chunk
        zeros = [host_arrays.pad(host_arrays.empty(column, 0), capacity) for column in columns]
        blank = host_arrays.from_host(zeros, columns, device)
        self._program, inputs = compile_ahead(solve_rows, blank, Share(np.int32(0), capacity), job)
        self._shared = inputs[len(blank) + 1 :]
        self.output_kinds = self._program.out_info

    def solve(self, rows: Rows) -> Rows:
        count, padded = len(rows[0]), [host_arrays.pad(column, self._capacity) for column in rows]
        inputs = host_arrays.as_inputs(padded, self._kinds, self._device)
        found = self._program(*inputs, np.int32(count), *self._shared)
        return [host_arrays.to_host(leaf)[:count] for leaf in jax.tree.leaves(found)]


def _run_in_threads(work: Callable[[Any], None], workers: list[Any]) -> None:
    """The caller only waits, so Ctrl-C reaches it at once, even in the middle of a chunk."""
    outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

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
        error = _wait_for(outcomes)
        if error is not None:
            raise error


def _wait_for(outcomes: queue.SimpleQueue[BaseException | None]) -> BaseException | None:
    while True:
        try:
            return outcomes.get(timeout=0.1)  # on Windows an endless wait cannot be interrupted
        except queue.Empty:
            continue
