"""A solve in progress, as users see it, and its conversion to and from the solver's iterate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._constrained.duals import Duals
from scg_jax._constrained.lagrangian import Real
from scg_jax._constrained.penalty import Rows, Standing
from scg_jax._constrained.rows import RowLayout
from scg_jax._core import vectors
from scg_jax._core.placement import allows_transfers
from scg_jax._core.static_tree import is_traced
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluation, uphill
from scg_jax._solver.curvature.metric import STORED
from scg_jax._solver.history import History
from scg_jax._solver.iterate import (
    Iterate,
    LearnedPreconditioner,
    PackedIterate,
    PackedScalars,
    Point,
    SecantPairs,
    blank_iterate,
)

COUNTS = ("nit", "nfev", "njev", "nhev")
PUBLIC_SCALARS = ("fun", *COUNTS, "status")
KEPT_FACTOR = 16  # variables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ResultStructure:
    """What it takes to make the user's x and aux out of lists of arrays."""

    constants: list[Array]
    # A compiled program goes without these two, as they hold objects of the user's.
    layout: Any = dataclasses.field(default=None, metadata={"static": True})
    aux_static_tree: Any = dataclasses.field(default=None, metadata={"static": True})
    # Nor has it the variables at a batch's first start, which show `minima` the unit of each.
    origin: Vector | None = None
    row_layout: RowLayout | None = dataclasses.field(default=None, metadata={"static": True})

    def attach_to(self, state: "State") -> "State":
        """The state with this structure around its own constants."""
        constants = contents_of(state).structure.constants
        return with_contents(state, structure=dataclasses.replace(self, constants=constants))

    def without_arrays(self) -> "ResultStructure":
        return dataclasses.replace(self, constants=[], origin=None)


class ConstrainedMemory(NamedTuple):
    gradient: Vector  # of the augmented Lagrangian, in the line's unit
    rows: Rows
    duals: Duals


class SolverMemory(NamedTuple):
    """What the solver needs in order to go on along the same path."""

    modelled: Point | None  # where it goes on from, if steps may be modelled
    direction: Vector
    scalars: PackedScalars
    pairs: SecantPairs | None
    learned: LearnedPreconditioner | None  # with the bits of each bfloat16 array
    origin: Vector | None
    constrained: ConstrainedMemory | None


class InverseHessian(NamedTuple):
    matrix: Array  # over the variables, so without frozen leaves
    rank: Array  # how many directions are free and determined; -1 after a failure
    observations: Array | None = None  # the residuals, if the objective is a `sum_of_squares`
    scatter: Array | None = None  # and under a robust loss, what stands for their sum of squares


class SearchRecord(NamedTuple):
    """Of a global search, for each of the minima that it reports."""

    arrivals: Array
    hops: Array  # the same in every row


class Contents(NamedTuple):
    """The part of a state that users reach only through its properties."""

    x: Vector
    jac: Vector
    aux: list[Array]
    structure: ResultStructure
    history: History | None = None
    memory: SolverMemory | None = None  # a loaded state has none
    inverse_hessian: InverseHessian | None = None
    undetermined: Array | None = None  # as a file says it, in place of the memory
    rows: Standing | None = None  # under constraints
    search: SearchRecord | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State:
    """A solve in progress, as a pytree of arrays. Pass it to `minimize` in place of x0 to resume.

    Attributes:
        fun: The objective at `x`.
        nit: Iterations so far.
        nfev: Evaluations of any kind so far.
        njev: Those among them with a gradient.
        nhev: Products of the Hessian with a vector so far.
        status: An integer array that compares equal to a `Status`.
    """

    fun: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    status: Array
    _contents: Contents

    @property
    def x(self) -> Any:
        """The current point, with the structure of x0."""
        return self._assembled("x", self._contents.structure.layout.arrays)

    @property
    def jac(self) -> Any:
        """The gradient at `x`. It is 0 in variables that are `fixed`."""
        return self._assembled("jac", self._contents.structure.layout.gradient_arrays)

    @property
    def aux(self) -> Any:
        """The objective's second output at `x`, or None."""
        return self._contents.structure.aux_static_tree.fill(self._contents.aux)

    @property
    @allows_transfers
    def multipliers(self) -> list[Any]:
        """For each constraint, like its output: the derivative of `fun` in its active limit."""
        layout, rows = self._contents.structure.row_layout, self._contents.rows
        if layout is None:
            return []
        return layout.assemble(self.fun[..., None][..., :0] if rows is None else rows.multipliers)

    @property
    @allows_transfers
    def violation(self) -> Array:
        """The most that a constraint lies beyond a limit, in its own units; 0 if none does."""
        if self._contents.rows is None:
            return jnp.zeros_like(self.fun)
        return self._contents.rows.violations.max(axis=-1)

    @allows_transfers
    def _assembled(self, field: str, to_arrays: Callable[..., list[Any]]) -> Any:
        """Arrays that are not traced are kept, as taking many apart takes time."""
        structure, kept = self._contents.structure, vars(self)
        arrays = kept.get(f"_{field}") or to_arrays(
            getattr(self._contents, field), structure.constants
        )
        if any(structure.layout.bundles.shapes) and not any(map(is_traced, arrays)):
            kept[f"_{field}"] = arrays
        return structure.layout.static_tree.fill(arrays)

    def __repr__(self) -> str:
        names = (*PUBLIC_SCALARS, "x")
        return f"State({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def contents_of(state: State) -> Contents:
    return state._contents


def is_loaded(state: State) -> bool:
    """Whether it has only the public fields, as a state from a file does."""
    return state._contents.memory is None


def with_contents(state: State, **changes: Any) -> State:
    return dataclasses.replace(state, _contents=state._contents._replace(**changes))


def without_origin(state: State) -> State:
    """And without the record of a search that began there."""
    structure = dataclasses.replace(state._contents.structure, origin=None)
    return with_contents(state, structure=structure, search=None)


def new_state(scalars: dict[str, Any], contents: Contents) -> State:
    return State(**scalars, _contents=contents)


def to_state(packed: PackedIterate, structure: ResultStructure) -> State:
    iterate = packed.open()
    scalars, last_evaluated = iterate.scalars, iterate.evaluated()
    public = {name: getattr(last_evaluated.scalars, name) for name in PUBLIC_SCALARS}
    aux, constrained, rows = iterate.aux, None, None
    if iterate.outer is None:
        jac = optax.tree.conj(vectors.scale(scalars.line.unit, last_evaluated.gradient))
    else:
        *aux, (public["fun"], jac, found) = aux
        constrained = ConstrainedMemory(last_evaluated.gradient, found, iterate.outer)
        rows = iterate.outer.standing(found, scalars.precision.eps)
    memory = SolverMemory(
        modelled=iterate.last_evaluated and Point(iterate.x, iterate.gradient),
        direction=iterate.direction,
        scalars=packed.scalars,
        pairs=iterate.pairs,
        learned=_viewed(iterate.learned, STORED, jnp.uint16),
        origin=iterate.origin,
        constrained=constrained,
    )
    contents = Contents(last_evaluated.x, jac, aux, structure, iterate.history, memory, rows=rows)
    return new_state(public, contents)


def to_iterate(state: State) -> Iterate:
    contents, memory = state._contents, state._contents.memory
    if memory is None:
        return _iterate_without_memory(state)
    scalars = memory.scalars.open().with_status(state.status)  # which the host may have set
    aux: list[Any] = contents.aux
    if memory.constrained is None:
        last_evaluated, outer = Point(contents.x, uphill(contents.jac, scalars.line.unit)), None
    else:
        last_evaluated, outer = (
            Point(contents.x, memory.constrained.gradient),
            memory.constrained.duals,
        )
        aux = [*aux, Real(state.fun, contents.jac, memory.constrained.rows)]
    x, gradient = memory.modelled or last_evaluated
    learned = _viewed(memory.learned, jnp.uint16, STORED)
    rest = (aux, contents.history, scalars, memory.pairs, learned)
    spare = memory.modelled and last_evaluated
    return Iterate(x, gradient, memory.direction, *rest, spare, memory.origin, outer)


def _viewed(tree: Any, old: Any, new: Any) -> Any:
    """To write a few rows of a batch's bfloat16 results, XLA may convert them all and back."""
    return jax.tree.map(lambda leaf: leaf.view(new) if leaf.dtype == old else leaf, tree)


def _iterate_without_memory(state: State) -> Iterate:
    x, jac, aux, _, history, *_ = state._contents
    blank = blank_iterate(x, Evaluation(state.fun, x, aux))
    known: Any = {name: jnp.asarray(getattr(state, name)) for name in PUBLIC_SCALARS}
    if (undetermined := state._contents.undetermined) is not None:
        known["undetermined"] = jnp.asarray(undetermined)
    scalars = dataclasses.replace(blank.scalars, **known)
    gradient = uphill(jac, scalars.line.unit)
    return blank._replace(gradient=gradient, aux=aux, history=history, scalars=scalars)


def public_part(state: State) -> State:
    """What `stop` is shown."""
    return with_contents(state, history=None, memory=None)


def is_undetermined(scalars: PackedScalars) -> Any:
    """It reads the packed bits in place, so that they may be a batch's, and NumPy's."""
    packed = scalars.changing
    places = packed.treedef.unflatten(range(len(packed.dtypes)))
    return packed.bits[..., places.undetermined] != 0


def without_large_factor(state: State) -> State:
    """A matrix for each start would dwarf the rest of a batch's results."""
    memory = state._contents.memory
    if memory is None or memory.learned is None or memory.learned.factor is None:
        return state
    if memory.learned.factor.matrix.shape[-1] <= KEPT_FACTOR:
        return state
    learned = memory.learned._replace(factor=None)
    return with_contents(state, memory=memory._replace(learned=learned))
