"""A whole Jacobian from one backward pass, where each output has its own entries of the work.

A model that is evaluated at many points is such a function. A backward pass for one output is 0 at
all other points, so the passes for all can share one array, until a sum over the points would mix
them. There the points become the rows of the Jacobian instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from scg_jax._tracing.graph import bind
from scg_jax._tracing.summary import work_in

_ELEMENTWISE = frozenset(
    "add add_any sub neg mul div select_n convert_element_type copy real imag conj complex".split()  # noqa: SIM905
)


class TooDearError(Exception):
    """The outputs share too much of their work."""


class _Passes(NamedTuple):
    """A value in the passes for all entries of an output, which has an index for each of `ties`.

    An index that is tied to an axis of the value picks the only slice there that is not 0. Each of
    the others, which are None, has a leading axis of `array`.
    """

    array: Array
    ties: tuple[int | None, ...]

    @property
    def leading(self) -> int:
        return self.ties.count(None)

    def untied(self, index: int, source: int, array: Array) -> "_Passes":
        """With `array`, whose axis `source` after the leading ones becomes that index's own."""
        moved = jnp.moveaxis(array, self.leading + source, self.ties[:index].count(None))
        return _Passes(moved, (*self.ties[:index], None, *self.ties[index + 1 :]))


class RowJacobian:
    """`pull` takes a list of arrays like `outputs`, and returns a vector."""

    def __init__(self, pull: Callable[..., Array], outputs: list[Array], budget: int) -> None:
        self._closed, self._outputs, self._budget = jax.make_jaxpr(pull)(outputs), outputs, budget

    def rows(self, place: int) -> Array:
        """Those of one of the outputs."""
        output, seeds = self._outputs[place], list[Any](map(jnp.zeros_like, self._outputs))
        ties = tuple(axis for axis, size in enumerate(output.shape) if size > 1)
        seeds[place] = _Passes(jnp.ones_like(output), ties)
        (found,) = self._run(self._closed, seeds)
        if not isinstance(found, _Passes):  # it depends on no variable
            return jnp.zeros((output.size, *found.shape), found.dtype)
        return self._spread(found, range(len(ties))).array.reshape(output.size, -1)

    def _run(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True)
        )

        def read(variables: Any) -> list[Any]:
            return [var.val if isinstance(var, Literal) else values[var] for var in variables]

        for equation in jaxpr.eqns:
            found = self._apply(equation, read(equation.invars))
            values.update(zip(equation.outvars, found, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        linear = [at for at, operand in enumerate(operands) if isinstance(operand, _Passes)]
        if not linear:
            self._spend(work_in(equation))
            return list(bind(equation.primitive, params, operands))
        if name == "jit":
            return self._run(params["jaxpr"], operands)
        if name in ("mul", "div", "dot_general") and linear not in ([0], [1] * (name != "div")):
            raise TooDearError  # a rule that is not linear, whose passes cannot share

        def is_kept(axes: tuple[int | None, ...]) -> bool:
            is_summable = name in ("reduce_sum", "dot_general")
            if len(set(axes)) > 1 or axes[0] is None:
                return False
            return is_summable or _axis_after(equation, axes[0]) is not None

        by_index = zip(*(operands[at].ties for at in linear), strict=True)
        lost = [index for index, axes in enumerate(by_index) if not is_kept(axes)]
        operands = [self._spread(a, lost) if at in linear else a for at, a in enumerate(operands)]
        first = operands[linear[0]]
        self._spend(work_in(equation) * math.prod(first.array.shape[: first.leading]))
        if name == "reduce_sum":
            return [_sum(first, params["axes"])]
        if name == "dot_general":
            return [_product(operands, linear[0], params)]
        ties = tuple(None if axis is None else _axis_after(equation, axis) for axis in first.ties)
        arrays = _in_each_pass(lambda *a: bind(equation.primitive, params, list(a)), operands)
        return [_Passes(array, ties) for array in arrays]

    def _spread(self, passes: _Passes, indices: Any) -> _Passes:
        """With the zeros written out that these indices stood for."""
        for index in indices:
            if (axis := passes.ties[index]) is None:
                continue
            array = jnp.expand_dims(passes.array, passes.leading)
            places = passes.leading, passes.leading + 1 + axis
            shape = list(array.shape)
            shape[places[0]] = shape[places[1]]
            self._spend(math.prod(shape))
            picked, own = (jax.lax.broadcasted_iota(jnp.int32, shape, at) for at in places)
            passes = passes.untied(index, 0, jnp.where(picked == own, array, 0))
        return passes

    def _spend(self, work: int) -> None:
        self._budget -= work
        if self._budget < 0:
            raise TooDearError


def _in_each_pass(function: Callable[..., Any], operands: list[Any]) -> Any:
    axes = [0 if isinstance(operand, _Passes) else None for operand in operands]
    for _ in range(operands[axes.index(0)].leading):
        function = jax.vmap(function, axes)
    return function(*(a.array if isinstance(a, _Passes) else a for a in operands))


def _axis_after(equation: Any, axis: int) -> int | None:
    """Where an axis of the operands is in the output, if its slices stay apart and in order."""
    name, params = equation.primitive.name, equation.params
    before, after = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if name in _ELEMENTWISE:
        return axis
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name == "transpose":
        return params["permutation"].index(axis)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        wanted = math.prod(before[:axis]), before[axis]
        kinds = [(math.prod(after[:at]), size) for at, size in enumerate(after)]
        return kinds.index(wanted) if wanted in kinds else None
    if name == "pad":
        return None if any(params["padding_config"][axis]) else axis
    if name in ("slice", "concatenate", "split"):
        return axis if after[axis] == before[axis] else None
    if name == "stack":
        return axis + (params["axis"] <= axis)
    if name == "unstack" and params["axis"] != axis:
        return axis - (params["axis"] < axis)
    return None


def _sum(passes: _Passes, axes: Any) -> _Passes:
    summed = [axis for axis in axes if axis not in passes.ties]
    array = jnp.sum(passes.array, [passes.leading + axis for axis in summed])
    kept = [axis for axis in range(passes.array.ndim - passes.leading) if axis not in summed]
    return _with_axes(passes, array, kept, axes)


def _product(operands: list[Any], side: int, params: Any) -> _Passes:
    """A tied axis that would be contracted is a batch axis instead."""
    passes, (contracted, batch) = operands[side], params["dimension_numbers"]
    pairs = list(zip(*contracted, strict=True))
    shared = list(zip(*batch, strict=True)) + [p for p in pairs if p[side] in passes.ties]
    summed = [pair for pair in pairs if pair not in shared]
    numbers = tuple(tuple(tuple(p[at] for p in part) for at in (0, 1)) for part in (summed, shared))
    options = {name: params[name] for name in ("precision", "preferred_element_type")}
    array = _in_each_pass(lambda a, b: jax.lax.dot_general(a, b, numbers, **options), operands)  # type: ignore[arg-type]
    used = [pair[side] for pair in summed + shared]
    free = [axis for axis in range(passes.array.ndim - passes.leading) if axis not in used]
    others = [-1] * (array.ndim - passes.leading - len(shared) - len(free))
    kept = [pair[side] for pair in shared] + (others + free if side else free + others)
    return _with_axes(passes, array, kept, contracted[side])


def _with_axes(passes: _Passes, array: Array, sources: list[int], gone: Any) -> _Passes:
    """`sources` are the old axes that the array's now are. Those that are `gone` become leading."""
    passes, sources = passes._replace(array=array), list(sources)
    for index, axis in enumerate(passes.ties):
        if axis is not None and axis in gone:
            passes = passes.untied(index, sources.index(axis), passes.array)
            sources.remove(axis)
    ties = tuple(None if axis is None else sources.index(axis) for axis in passes.ties)
    return passes._replace(ties=ties)
