"""The augmented Lagrangian, as the objective that the solver's stages see."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._constrained.penalty import Rows
from scg_jax._core.reduce import any_of
from scg_jax._core.vectors import Vector, add_scaled
from scg_jax._inputs.objective import Evaluation, Objective, uphill


class Real(NamedTuple):
    """The user's own problem at a point. It travels as the last entry of aux."""

    fun: Array
    jac: Vector
    rows: Rows


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    objective: Objective
    terms: Objective
    shifts: Array
    weights: Array
    is_out: Callable[[Rows], Array]  # so far that the value is infinite, as f may fall for ever
    offset: Array  # the size of the terms that cancel, so that the value shows its own noise
    share: Array  # of f: 1, or 0 in search of the least violation

    def value(self, x: Vector) -> Array:
        added, rows = self.terms.function(self._inputs(x))
        return self._sum(self.objective.value(x), added, Rows(*rows))

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        (fun, aux), jac = self.objective.outputs_and_jac(x)
        (added, found), pulls = self.terms.outputs_and_jac(self._inputs(x))
        rows = Rows(*found)
        gradient = uphill(add_scaled(_if_pulling(rows, pulls[: len(x)]), self.share, jac), unit)
        return Evaluation(self._sum(fun, added, rows), gradient, [*aux, Real(fun, jac, rows)])

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector] | None:
        own, added = self.objective.jac_derivative(x), self.terms.jac_derivative(self._inputs(x))
        if own is None or added is None:
            return None
        still = [jnp.zeros_like(self.shifts)] * 2
        return lambda v: uphill(add_scaled(added([*v, *still])[: len(x)], self.share, own(v)), unit)

    def _inputs(self, x: Vector) -> Vector:
        return [*x, self.shifts, self.weights]

    def _sum(self, fun: Array, added: Array, rows: Rows) -> Array:
        value = (self.share * fun.astype(added.dtype) + added + self.offset).astype(fun.dtype)
        return jnp.where(self.is_out(rows), jnp.inf, value)


def _if_pulling(rows: Rows, pulls: Vector) -> Vector:
    """A norm has no slope at 0, which should not matter while it is far from its limit."""
    return [jnp.where(any_of(rows.multipliers != 0), leaf, 0) for leaf in pulls]
