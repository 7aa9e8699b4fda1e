"""One progress bar for a whole batch."""

import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core.bar import open_bar
from scg_jax._task.result import Result

REPORTS = 200  # about how often a compiled batch calls the host


class BatchBar:
    """Opens at the first report and closes at the last, so each run of a program gets its own."""

    def __init__(self, total: int, name: str = "multistart", unit: str = "starts") -> None:
        self._total, self._best, self._finished = total, math.inf, 0
        self._labels = {"desc": name, "unit": f" {unit}"}
        self._bar: Any = None
        self._lock = threading.RLock()

    def add(self, finished: Any, best: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = open_bar(total=self._total, **self._labels)
                self._best, self._finished = math.inf, 0
            self._best = min(self._best, float(best))
            self._finished += int(finished)
            self._bar.set_postfix_str(f"best f={self._best:.8g}", refresh=False)
            self._bar.update(int(finished))
            if self._finished >= self._total:
                self.close()

    def move_to(self, finished: Any, best: Any) -> None:
        with self._lock:
            self.add(int(finished) - (0 if self._bar is None else self._finished), best)

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None


def lowest_success(result: Result, among: Any = True, xp: Any = jnp) -> Any:
    return xp.min(xp.where(among & result.success, result.fun.astype(float), xp.inf))


class _Tally(NamedTuple):
    unreported: Array
    best: Array


class Reporter:
    """Feeds a bar from inside a compiled loop. If not enabled, it adds nothing to the program."""

    def __init__(self, total: int, enabled: bool) -> None:
        self._bar = BatchBar(total) if enabled else None
        self._interval = max(1, total // REPORTS)

    def first_tally(self) -> _Tally | None:
        return None if self._bar is None else _Tally(jnp.int32(0), jnp.asarray(jnp.inf, float))

    def add(self, tally: Any, result: Result, finished: Array, last: Array) -> _Tally | None:
        bar = self._bar
        if bar is None:
            return None
        unreported = tally.unreported + jnp.sum(finished, dtype=jnp.int32)
        best = jnp.minimum(tally.best, lowest_success(result, finished))
        due = (unreported >= self._interval) | (last & (unreported > 0))
        jax.lax.cond(due, lambda: jax.debug.callback(bar.add, unreported, best), lambda: None)
        return _Tally(jnp.where(due, 0, unreported), best)
