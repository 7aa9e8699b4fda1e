"""The global methods in equal time on SciPy's own test functions, which only its sources hold.

    python benchmarks/global_collection.py scipy/benchmarks/benchmarks/go_benchmark_functions

It takes each function that JAX can trace, that calls nothing with a kink or a jump, and that has
the listed value at the listed optimum. Where the number of variables is free, it is 10.
"""

import contextlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from global_problems import Problem
from global_search import compare

VARIABLES = 10
NOT_SMOOTH = re.compile(r"\b(abs|floor|sign|round|uniform|random|where|max|min)\b")


def classes_in(folder: Path) -> dict[str, Any]:
    """With `jax.numpy` in the place of NumPy."""
    shared: dict[str, Any] = {"safe_import": contextlib.nullcontext}
    classes = {}
    for path in [folder / "go_benchmark.py", *sorted(folder.glob("go_funcs_?.py"))]:
        source = re.sub(r"(?m)^from \..*", "", path.read_text())
        if "Benchmark" in shared:
            source = re.sub(r"(?m)^(from|import) numpy ", r"\1 jax.numpy ", source)
        names = dict(shared)
        exec(compile(source, path, "exec"), names)
        base = shared.setdefault("Benchmark", names["Benchmark"])
        classes |= {name: kind for name, kind in names.items() if kind in base.__subclasses__()}
    return classes


def has_listed_optimum(benchmark: Any, tolerance: float) -> bool:
    x = jnp.asarray(np.asarray(benchmark.global_optimum[0], float))
    allowed = tolerance * max(1, abs(benchmark.fglob))
    return len(x) == benchmark.N and abs(float(benchmark.fun(x)) - benchmark.fglob) <= allowed


def problem_of(name: str, kind: Any) -> Problem | None:
    benchmark = kind()
    if benchmark.change_dimensionality and has_listed_optimum(kind(VARIABLES), 1e-3):
        benchmark = kind(VARIABLES)
    lower, upper = np.array(benchmark.bounds, float).T
    lowest = float(benchmark.fglob)
    problem = Problem(name, lambda x: jnp.reshape(benchmark.fun(x), ()), lower, upper, lowest)
    jax.jit(jax.grad(problem.fun)).lower(problem.start(0))
    return problem if has_listed_optimum(benchmark, 1e-5) else None


def problems(folder: Path) -> Iterator[Problem]:
    for name, kind in sorted(classes_in(folder).items()):
        if NOT_SMOOTH.search(inspect.getsource(kind.fun)):
            continue
        try:
            problem = problem_of(name, kind)
        except (TypeError, ValueError, IndexError):  # it needs NumPy itself
            continue
        if problem is not None:
            yield problem
            jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare(problems(Path(sys.argv[1])), seeds=1)
