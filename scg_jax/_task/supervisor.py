"""Keeps the time for a solve that the host runs in slices, and its checkpoint up to date."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator

from scg_jax._task.result import Result

# How long the host waits to have a solve back. Each slice allocates its scratch anew, which for
# millions of variables costs a CPU about as much as an iteration.
SLICE_SECONDS = 1.0
CHECKPOINT_SECONDS = 55.0  # which leaves a few of the minute for the writing


@dataclasses.dataclass
class Pace:
    """That of the last slice, in iterations of single solves."""

    per_second: float = 0.0


class Supervisor:
    def __init__(self, time_limit: float | None, write: Callable[[Result], None] | None) -> None:
        self.has_limit, self.has_checkpoint = time_limit is not None, write is not None
        self._write, now = write, time.monotonic()
        self._deadline = math.inf if time_limit is None else now + float(time_limit)
        self._written = now

    @property
    def needs_clock(self) -> bool:
        return self.has_limit or self.has_checkpoint

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self._deadline

    def slices(
        self, advance: Callable[[int], tuple[int, int]], pace: Pace, running: int = 1
    ) -> Iterator[int]:
        """Runs solves to their end, and after each slice yields how many go on.

        `advance(length)` gives each that many iterations at most. It returns how many they took in
        all, and how many solves are still running.
        """
        while running:
            length, began = self.slice_length(pace.per_second / running), time.perf_counter()
            taken, running = advance(length)
            pace.per_second = taken / (time.perf_counter() - began)
            yield running

    def slice_length(self, iterations_per_second: float) -> int:
        """At most half of the time that is left, as the iterations may slow down."""
        seconds = min(SLICE_SECONDS, (self._deadline - time.monotonic()) / 2)
        return max(1, int(iterations_per_second * seconds))

    @contextlib.contextmanager
    def clock_stopped(self) -> Iterator[None]:
        left = self._deadline - time.monotonic()  # so that a nested stop does not count twice
        yield
        self._deadline = time.monotonic() + left

    def checkpoint(self, result: Callable[[], Result]) -> None:
        if self._write is not None:
            self._written = time.monotonic()
            self._write(result())

    def checkpoint_if_due(self, result: Callable[[], Result]) -> None:
        if time.monotonic() - self._written >= CHECKPOINT_SECONDS:
            self.checkpoint(result)
