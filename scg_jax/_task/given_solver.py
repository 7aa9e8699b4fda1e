"""The user's own linear solver, as a function of vectors."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import optax
from jax import Array

from scg_jax._core.vectors import Operator, Vector
from scg_jax._inputs.layout import VariableLayout
from scg_jax._tracing.equality import comparable
from scg_jax._tracing.reading import by_value
from scg_jax._tracing.traced import record


@dataclasses.dataclass(frozen=True)
class GivenSolver:
    solve: Callable[..., Any] = dataclasses.field(compare=False)
    layout: VariableLayout
    trace_key: Hashable = None  # equal for solvers that do the same to a sample system

    @classmethod
    def of(
        cls, solve: Callable[..., Any], layout: VariableLayout, constants: list[Array], x: Vector
    ) -> "GivenSolver":
        def on_sample(constants: list[Array], b: Vector) -> Vector:
            return cls(solve, layout)(constants, lambda vector: optax.tree.scale(2, vector), b)

        try:
            first, second = (by_value(record(on_sample, constants, x).reading) for _ in range(2))
        except Exception:  # it is raised again if a derivative is ever taken
            return cls(solve, layout, object())
        # Some never trace alike, as lineax's. An outdated one is safe, as its answer is checked.
        return cls(solve, layout, first if first == second else comparable(solve))

    def __call__(self, constants: list[Array], hessian: Operator, b: Vector) -> Vector:
        def as_tree(vector: Vector) -> Any:
            return self.layout.assemble_gradient(vector, constants)

        def matvec(tree: Any) -> Any:
            return as_tree(hessian(self.layout.join(self.layout.variables_in(tree))))

        return self.layout.as_gradient("solve", self.solve(matvec, as_tree(b)), b, constants)
