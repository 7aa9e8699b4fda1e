"""What the test of a minimum costs a large, well-conditioned solve, once it is compiled.

Usage: python benchmarks/large_solves.py {float32 | float64}
"""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import measure
import numpy as np

import scg_jax

N, ROUNDS = 1_000_000, 9


def bowl(x: Any, data: Any) -> Any:
    """Its condition number is 100, and f vanishes at its minimum."""
    return jnp.sum(jnp.linspace(1, 100, N) * (x - data) ** 2)


def denoising(x: Any, data: Any) -> Any:
    image = x.reshape(1000, -1)
    edges = (jnp.sum(jnp.sqrt(1 + jnp.diff(image, axis=axis) ** 2)) for axis in (0, 1))
    return jnp.sum((x - data) ** 2) + 4 * sum(edges)


def chain(x: Any, data: Any) -> Any:
    return jnp.sum(jnp.cosh(x - data)) + jnp.sum(jnp.diff(x) ** 2)


def main() -> None:
    jax.config.update("jax_enable_x64", sys.argv[1] == "float64")
    data, x0 = jnp.asarray(np.random.default_rng(0).normal(size=N)), jnp.zeros(N)
    measure.print_header("Problem", "gtol", "Iterations", "Gradients", "Products", "Time")
    for fun in (bowl, denoising, chain):
        for gtol in (None, 1e-3):
            times = []
            for _ in range(1 + ROUNDS):
                began = time.perf_counter()
                result = scg_jax.minimize(fun, x0, data, gtol=gtol)
                assert result.success
                times.append(time.perf_counter() - began)
            counts = (result.nit, result.njev, result.nhev)
            measure.print_row([fun.__name__, gtol, *counts, f"{min(times) * 1000:.0f} ms"])


if __name__ == "__main__":
    main()
