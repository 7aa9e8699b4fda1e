"""What the solver costs beyond the objective: memory and time at scale.

Usage: python benchmarks/overhead.py
"""

from functools import partial
from typing import Any

import jax
import measure
import peers
import workloads

import scg_jax


def evaluations_alone(workload: workloads.Workload, values: int, gradients: int) -> Any:
    """A compiled loop that makes this many evaluations, and does next to nothing else."""
    fun, corner = workload.fun, (0,) * workload.x0.ndim

    def depend(x: jax.Array, scalar: jax.Array) -> jax.Array:
        return x.at[corner].add(1e-30 * scalar)  # or XLA would lift the evaluation out of the loop

    def run(x: jax.Array, args: tuple[Any, ...]) -> Any:
        def with_gradient(_: int, carry: Any) -> Any:
            value, gradient = jax.value_and_grad(fun)(carry[0], *args)
            return depend(carry[0], value + gradient[corner]), gradient

        x = jax.lax.fori_loop(0, values, lambda _, x: depend(x, fun(x, *args)), x)
        return jax.lax.fori_loop(0, gradients, with_gradient, (x, x))

    return partial(jax.jit(run), workload.x0, workload.args)


def scratch(workload: workloads.Workload, gtol: float | None) -> float:
    """In vectors, beyond that of one gradient."""
    fun, x0, args = workload[1:]
    total = measure.scratch_bytes(
        lambda *given: scg_jax.minimize(fun, *given, gtol=gtol).x, x0, args
    )
    return (total - measure.scratch_bytes(jax.value_and_grad(fun), x0, *args)) / x0.nbytes


def scale() -> None:
    measure.print_header(
        "n", "Iterations", "Time", "Per iteration and variable", "Over evaluations alone",
        "Scratch vectors beyond the objective's", "With gtol=None",
    )  # fmt: skip
    for side in (316, 1000, 3162):
        workload = workloads.image_restoration(side)
        fun, x0, args = workload[1:]
        solve = partial(scg_jax.minimize, fun, gtol=peers.GTOL)
        result = solve(x0, args)
        assert result.success
        alone = evaluations_alone(workload, int(result.nfev - result.njev), int(result.njev))
        alone()
        total, objective = measure.median_seconds([partial(solve, x0, args), alone])
        vectors = [f"{scratch(workload, gtol):.1f}" for gtol in (peers.GTOL, None)]
        each = total / int(result.nit) / x0.size
        measure.print_row(
            [f"{x0.size:,}", result.nit, measure.duration(total), f"{each * 1e9:.1f} ns",
             f"{total / objective:.2f}", *vectors]
        )  # fmt: skip


if __name__ == "__main__":
    measure.run_parts(scale)
