"""The terms that constraints add to the objective, in Powell, Hestenes and Rockafellar's form.

Row i has a weight w and a multiplier y, whose ratio is its shift. It adds w d (shift + d / 2),
where the gap d is the distance from the limit that the shifted value lies beyond, or else -shift.
So d is 0 just where the row is met, with a multiplier that is 0 unless it is on a limit.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._constrained.rows import RowLayout, as_rows, outputs_of
from scg_jax._core import shards
from scg_jax._core.precision import Precision
from scg_jax._core.reduce import total
from scg_jax._core.vectors import Vector
from scg_jax._inputs.arguments import trace
from scg_jax._inputs.constraints import Constraint
from scg_jax._inputs.derivatives import to_objective
from scg_jax._inputs.objective import Objective
from scg_jax._inputs.variables import Start
from scg_jax._tracing.call import CallContext


class Rows(NamedTuple):
    """The constraints at a point."""

    values: Array
    excess: Array  # beyond the nearer limit; negative inside
    span: Array  # between the limits
    gap: Array
    multipliers: Array  # y + w d, with which the Lagrangian has the penalised gradient


class Standing(NamedTuple):
    """What a result shows of each row."""

    multipliers: Array  # the derivative of the least f in the row's active limit
    violations: Array
    is_feasible: Array  # one for all rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    objective: Objective | None  # of [*x, shifts, weights], with the `Rows` as its aux
    size: int = dataclasses.field(metadata={"static": True})
    eps: float = dataclasses.field(metadata={"static": True})  # of the narrowest dtype in use

    @property
    def terms(self) -> Objective:
        assert self.objective is not None
        return self.objective

    def without_function(self) -> "Penalty":
        return dataclasses.replace(self, objective=None)


class Outline(NamedTuple):
    """What a first trace of the constraints shows."""

    layout: RowLayout
    precision: Precision
    axes: shards.Axes


def outline(
    constraints: tuple[Constraint, ...], args: tuple[Any, ...], start: Start, value_dtype: Any
) -> Outline:
    found = []

    def rows(constants: list[Array], args: Any, x: Vector) -> list[Array]:
        outputs = outputs_of(constraints, start.layout.assemble(x, constants), args)
        precision = Precision.of(x, value_dtype)
        columns = as_rows(constraints, outputs, precision.dtype)
        epses = [float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(outputs)]
        precision = dataclasses.replace(precision, eps=max([precision.eps, *epses]))
        found.append(Outline(RowLayout.of(outputs), precision, shards.axes_of(columns)))
        return columns

    trace("A constraint", rows, start.constants, args, start.variables)
    return found[-1]


def trace_penalty(
    constraints: tuple[Constraint, ...],
    args: tuple[Any, ...],
    start: Start,
    known: Outline,
    forward_mode: bool,
    call: CallContext,
) -> Penalty:
    dtype, size = known.precision.dtype, known.layout.size

    def terms(constants: list[Array], args: Any, inputs: Vector) -> tuple[Array, list[Array]]:
        *x, shifts, weights = inputs
        outputs = outputs_of(constraints, start.layout.assemble(x, constants), args)
        values, lower, upper = as_rows(constraints, outputs, dtype)
        value, rows = _terms(values, lower, upper, shifts, weights)
        return value, list(rows)

    inputs = [*start.variables, *[shards.vary(np.zeros(size, dtype), known.axes)] * 2]
    recording = trace("A constraint", terms, start.constants, args, inputs)
    objective = to_objective(recording, None, forward_mode, inputs, call)
    return Penalty(objective, size, known.precision.eps)


def _terms(
    values: Array, lower: Array, upper: Array, shifts: Array, weights: Array
) -> tuple[Array, Rows]:
    above, below = values - upper, values - lower
    # An inequality that only touches its limit counts as free, so that a saddle there shows.
    is_free = (above + shifts <= 0) & (below + shifts >= 0) & (above < below)
    gap = jnp.where(is_free, -shifts, jnp.where(above + shifts > 0, above, below))
    # Traced limits cannot be checked, so if they cross, the solve ends as NONFINITE.
    gap = jnp.where(above <= below, gap, jnp.nan)
    rows = Rows(values, jnp.maximum(above, -below), below - above, gap, weights * (shifts + gap))
    return total(weights * gap * (shifts + 0.5 * gap)), rows
