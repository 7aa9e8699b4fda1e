"""Runs every method on every problem, with one compilation for each method and size."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

import scg_jax
from scg_jax import problems
from study.configurations import GTOL, MAXITER, Configuration
from study.records import Case, Records, Run


def cases_for(names: Sequence[str], sizes: Sequence[int]) -> list[Case]:
    """Each function at the largest n that it allows, up to each size."""
    return list(dict.fromkeys(_largest_case(name, size) for size in sizes for name in names))


def _largest_case(name: str, size: int) -> Case:
    n = next((n for n in range(size, 0, -1) if name in problems.names(n)), size)
    return problems.get(name, n).name, n


class Suite:
    """Problems of one size as a single objective, which picks one of them by a traced index.

    Compiling a solve takes far longer than running most of these, so they share one program.
    """

    def __init__(self, names: Sequence[str], n: int) -> None:
        self._problems = {name: problems.get(name, n) for name in names}
        functions = [problem.fun for problem in self._problems.values()]
        gradients = [jax.grad(function) for function in functions]

        def fun(x: Array, index: Array) -> Array:
            return jax.lax.switch(index, functions, x)

        # Reverse mode through the switch would store what every branch needs, on every call.
        def jac(x: Array, index: Array) -> Array:
            return jax.lax.switch(index, gradients, x)

        self._fun, self._jac, self._check = fun, jac, jax.jit(jac)

    def solve(self, configuration: Configuration, name: str) -> Run:
        problem, index = self._problems[name], np.asarray(list(self._problems).index(name))
        options = {"method": configuration.method, "gtol": GTOL, "maxiter": MAXITER}
        result = scg_jax.minimize(self._fun, problem.x0, (index,), jac=self._jac, **options)
        grad_norm = float(np.abs(np.asarray(self._check(result.x, index))).max())
        return Run(
            method=configuration.label,
            problem=name,
            n=problem.n,
            solved=int(grad_norm <= GTOL and math.isfinite(result.fun)),
            status=scg_jax.Status(int(result.status)).name,
            nit=int(result.nit),
            nfev=int(result.nfev),
            njev=int(result.njev),
            fun=float(f"{float(result.fun):.10g}"),
            grad_norm=float(f"{grad_norm:.3g}"),
            fingerprint=configuration.fingerprint,
        )


def run_missing(
    configurations: Sequence[Configuration], cases: Sequence[Case], records: Records
) -> None:
    missing = [
        (configuration, case)
        for configuration in configurations
        for case in cases
        if not records.has(configuration.label, case, configuration.fingerprint)
    ]
    total = len(configurations) * len(cases)
    with tqdm(total=total, initial=total - len(missing), unit=" runs", smoothing=0) as bar:
        for size in sorted({n for _, (_, n) in missing}):
            suite = Suite([name for name, n in cases if n == size], size)
            for configuration, (name, n) in missing:
                if n == size:
                    bar.set_postfix_str(f"{configuration.label}, {name}, n={n}", refresh=False)
                    records.add(suite.solve(configuration, name))
                    bar.update()
