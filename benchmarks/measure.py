"""Timing and tables."""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax

COMPILE_SHARE = 0.01

_compile_seconds: list[float] = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, taken, **_: _compile_seconds.append(taken if "/compile/" in event else 0)
)


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def first_run(call: partial[Any]) -> tuple[partial[Any], Any, float]:
    """Compile a call and run it. Returns the compiled call, its answer and its time.

    A call that is not jitted is timed in a second run if it spent much of its first on compiling.
    """
    if hasattr(call.func, "lower"):
        call = partial(call.func.lower(*call.args).compile(), *call.args)
    start, compiling = time.perf_counter(), sum(_compile_seconds)
    answer = jax.block_until_ready(call())
    taken = time.perf_counter() - start
    compiling = sum(_compile_seconds) - compiling
    return call, answer, taken if compiling <= COMPILE_SHARE * taken else seconds(call)


def median_seconds(calls: Sequence[Callable[[], Any]], budget: float = 1.0) -> list[float]:
    """The median time of each call, with about `budget` seconds spent on each.

    The calls take turns in five rounds, so that a change in the machine's load hits them alike.
    """
    samples: list[list[float]] = [[] for _ in calls]
    for round_ in range(5):
        for call, taken in zip(calls, samples, strict=True):
            if round_ >= 3 and sum(taken) > 5 * budget:
                continue
            deadline = time.perf_counter() + budget / 5
            taken.append(seconds(call))
            while time.perf_counter() < deadline:
                taken.append(seconds(call))
    return [statistics.median(taken) for taken in samples]


def scratch_bytes(function: Callable[..., Any], *inputs: Any) -> int:
    return jax.jit(function).lower(*inputs).compile().memory_analysis().temp_size_in_bytes


def duration(value: float) -> str:
    for scale, unit in ((1, "s"), (1e-3, "ms")):
        if value >= scale:
            return f"{value / scale:.3g} {unit}"
    return f"{value / 1e-6:.3g} µs"


def print_row(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    print()
    print_row(titles)
    print("|" + "---|" * len(titles))


def run_parts(*parts: Callable[[], None]) -> None:
    """Run in float64 those that the command line names, or all."""
    jax.config.update("jax_enable_x64", True)
    print_machine()
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def print_machine() -> None:
    device = jax.devices()[0].device_kind
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    print(f"{versions}, {device}, {os.cpu_count()} cores")
