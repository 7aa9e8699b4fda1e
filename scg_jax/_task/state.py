"""A solve in progress, as users see it."""

import dataclasses
from typing import Any

import jax
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import Packed, pack
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import uphill
from scg_jax._solver.history import History
from scg_jax._solver.iterate import Iterate, Learned, Pairs, Point, Scalars

_PUBLIC_SCALARS = ("fun", "nit", "nfev", "njev", "nhev", "status")
KEPT_FACTOR = 16  # variables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """What it takes to give x and aux their structure back."""

    fixed: list[Array]
    # A compiled program goes without these two, as they hold objects of the user's.
    layout: Any = dataclasses.field(default=None, metadata={"static": True})
    aux_skeleton: Any = dataclasses.field(default=None, metadata={"static": True})

    def dress(self, state: "State") -> "State":
        """The state with this form's structure, and its own arrays."""
        form = Form(state._form.fixed, self.layout, self.aux_skeleton)
        return dataclasses.replace(state, _form=form)

    def without_arrays(self) -> "Form":
        return Form([], self.layout, self.aux_skeleton)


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
    _x: Vector
    _jac: Vector
    _aux: list[Array]
    _model: Point | None  # where the solve goes on from, if steps may be modelled
    _direction: Vector
    _scalars: Packed[Scalars]
    _history: History | None
    _pairs: Pairs | None
    _learned: Learned | None
    _form: Form

    @property
    def x(self) -> Any:
        """The current point, with the structure of x0."""
        return self._form.layout.assemble(self._x, self._form.fixed)

    @property
    def jac(self) -> Any:
        """The gradient at `x`."""
        return self._form.layout.assemble(self._jac, self._form.fixed)

    @property
    def aux(self) -> Any:
        """The objective's second output at `x`, or None."""
        return self._form.aux_skeleton.fill(self._aux)

    def __repr__(self) -> str:
        names = (*_PUBLIC_SCALARS, "x")
        return f"State({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def to_state(iterate: Iterate, form: Form) -> State:
    scalars, seen = iterate.scalars, iterate.evaluated()
    return State(
        **{name: getattr(seen.scalars, name) for name in _PUBLIC_SCALARS},
        _x=seen.x,
        _jac=optax.tree.conj(vectors.scale(scalars.course.unit, seen.gradient)),
        _model=iterate.seen and Point(iterate.x, iterate.gradient),
        _aux=iterate.aux,
        _direction=iterate.direction,
        _scalars=pack(scalars, scalars.precision.dtype),
        _history=iterate.history,
        _pairs=iterate.pairs,
        _learned=iterate.learned,
        _form=form,
    )


def public_part(state: State) -> State:
    """Without what only the solver reads."""
    private = ("_model", "_direction", "_scalars", "_history", "_pairs", "_learned")
    nothing: dict[str, Any] = dict.fromkeys(private)
    return dataclasses.replace(state, **nothing)


@jax.jit
def is_undetermined(scalars: Packed[Scalars]) -> Array:
    """Whether the last look at the Hessian found a direction without clear curvature."""
    if scalars.bits.ndim > 1:
        return jax.vmap(is_undetermined)(scalars)
    return scalars.open().findings.undetermined


def without_large_factor(state: State) -> State:
    """A matrix for each start would dwarf the rest of a batch's results."""
    learned = state._learned
    if learned is None or learned.factor is None or len(learned.factor.matrix) <= KEPT_FACTOR:
        return state
    return dataclasses.replace(state, _learned=learned._replace(factor=None))


def to_iterate(state: State) -> Iterate:
    scalars = state._scalars.open()
    seen = Point(state._x, uphill(state._jac, scalars.course.unit))
    x, gradient = state._model or seen
    rest = (state._aux, state._history, scalars, state._pairs, state._learned)
    return Iterate(x, gradient, state._direction, *rest, state._model and seen)
