"""Parameters that an earlier member of an optax chain has frozen, by zeroing their gradient."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, Objective


@dataclasses.dataclass(frozen=True)
class Frozen:
    """The objective as a function of the other parameters."""

    objective: Objective
    held: list[Array]
    x: Vector

    @classmethod
    def of(cls, objective: Objective, x: Vector, updates: Vector, jac: Vector) -> "Frozen":
        held = [(update == 0) & (entry != 0) for update, entry in zip(updates, jac, strict=True)]
        return cls(objective, held, x)

    def value(self, x: Vector) -> Array:
        return self.objective.value(self.hold(x))

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        found = self.objective.evaluate(self.hold(x), unit)
        return found._replace(gradient=self.free_part(found.gradient))

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector] | None:
        multiply = self.objective.hessian(self.hold(x), unit)
        if multiply is None:
            return None
        return lambda vector: self.free_part(multiply(self.free_part(vector)))

    def hold(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.where, self.held, self.x, x)

    def free_part(self, vector: Vector) -> Vector:
        return jax.tree.map(lambda held, leaf: jnp.where(held, 0, leaf), self.held, vector)

    def whole_jac(self, x: Vector, free_jac: Vector) -> Vector:
        """The caller's next gradient, which must show again what is frozen."""
        any_held = jnp.any(jnp.stack([jnp.any(leaf) for leaf in self.held]))
        return jax.lax.cond(any_held, lambda: self.objective.jac(x), lambda: free_jac)
