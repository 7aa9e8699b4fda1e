"""A traced function as a pytree, whose leaves are its data."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from scg_jax._core.cache import Cache
from scg_jax._tracing.callbacks import RegisteredCallback, Registration
from scg_jax._tracing.graph import Callback, DerivativeRule, Graph, Key, Number
from scg_jax._tracing.reading import ParsedJaxpr, datum_by_value, read
from scg_jax._tracing.summary import JaxprSummary, summary_of

_STATIC = {"static": True}
_summaries: Cache[JaxprSummary] = Cache()


class RawTrace(NamedTuple):
    """One trace of a function, with everything that it read."""

    reading: ParsedJaxpr
    given: list[Any]  # the arrays for its first inputs
    shapes: Any  # of its outputs
    summary: JaxprSummary
    function: Callable[..., Any] | None = None  # a user's, so such a trace is never cached

    @property
    def rules(self) -> list[DerivativeRule]:
        return [item for item in self.reading.code if isinstance(item, DerivativeRule)]


def record(function: Callable[..., Any], given: list[Any], *inputs: Any) -> RawTrace:
    """Trace `function(given, *inputs)`. An input may be anything that has an `aval`."""
    examples = jax.tree.map(_example, (given, *inputs))
    # JAX would answer from its cache for a function that it has seen.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    reading = read(closed)
    summary = _summaries.get(reading.graph.key, lambda: summary_of(closed.jaxpr))
    return RawTrace(reading, list(map(_as_array, given)), shapes, summary)


class _InArray(NamedTuple):
    place: int


class _InNumbers(NamedTuple):
    group: int
    place: int


class _InRegistry(NamedTuple):
    place: int


@dataclasses.dataclass(frozen=True)
class _Recipe:
    key: Key
    output_tree: Any
    graph: Graph = dataclasses.field(compare=False)
    sources: list[Any] = dataclasses.field(compare=False)  # where each datum is, or the datum
    given: int = dataclasses.field(compare=False)
    summary: JaxprSummary = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """Those of equal structure share a compiled program."""

    arrays: list[Any]
    numbers: list[Any]  # an array for each dtype, as a call pays for each array that it is given
    callback_id: Any
    recipe: _Recipe = dataclasses.field(metadata=_STATIC)

    @property
    def summary(self) -> JaxprSummary:
        return self.recipe.summary

    def __call__(self, *inputs: Any) -> Any:
        recipe = self.recipe
        data = list(map(self._fetch, recipe.sources))
        outputs = recipe.graph.run(data, self.arrays[: recipe.given] + jax.tree.leaves(inputs))
        return recipe.output_tree.unflatten(outputs)

    def _fetch(self, source: Any) -> Any:
        if isinstance(source, _InArray):
            return self.arrays[source.place]
        if isinstance(source, _InNumbers):
            return jax.lax.index_in_dim(self.numbers[source.group], source.place, keepdims=False)
        if isinstance(source, _InRegistry):
            return Callback(RegisteredCallback(source.place), (self.callback_id,))
        return source


def to_traced(
    recording: RawTrace,
    numbers_are_data: bool,
    keeps_rules: bool,
    register: Callable[[list[Callable[..., Any]]], Registration] | None,
) -> Traced:
    """Without `register`, it holds its callbacks. Rules that it keeps are not in its key."""
    arrays, given = list(recording.given), len(recording.given)
    groups: dict[Any, list[Any]] = {}
    functions: list[Callable[..., Any]] = []
    sources: list[Any] = []
    held: list[Hashable] = []
    for datum in recording.reading.data:
        if isinstance(datum, DerivativeRule):
            # A copy, as a program may be kept only for as long as the original is.
            sources.append(dataclasses.replace(datum) if keeps_rules else None)
        elif isinstance(datum, Callback) and register is not None:
            sources.append(_InRegistry(len(functions)))
            functions.append(datum.function)
        elif isinstance(datum, Number) and numbers_are_data:
            group = groups.setdefault(datum.dtype, [])
            sources.append(_InNumbers(list(groups).index(datum.dtype), len(group)))
            group.append(datum.value)
        elif isinstance(datum, Number | Callback):
            sources.append(datum.value if isinstance(datum, Number) else dataclasses.replace(datum))
            held.append(datum_by_value(datum))
        else:
            sources.append(_InArray(len(arrays)))
            arrays.append(_as_array(datum))
    numbers = [_as_numbers(group, dtype) for dtype, group in groups.items()]
    graph, callback_id = (
        recording.reading.graph,
        register(functions).callback_id if register and functions else None,
    )
    key = Key(graph.key, given, keeps_rules and bool(recording.rules), *held)
    tree = jax.tree.structure(recording.shapes)
    return Traced(
        arrays, numbers, callback_id, _Recipe(key, tree, graph, sources, given, recording.summary)
    )


def _example(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else getattr(leaf, "aval", leaf)


def _as_numbers(group: list[Any], dtype: Any) -> Array | np.ndarray:
    with np.errstate(over="ignore"):
        numbers = np.array(group, dtype)
    if jax.dtypes.canonicalize_dtype(dtype) == dtype:
        return numbers
    with jax.enable_x64(True):  # as the function had it; JAX narrows only NumPy's arrays
        return jax.device_put(numbers)


def _as_array(leaf: Any) -> Array | np.ndarray:
    if type(leaf) is float:
        with np.errstate(over="ignore"):
            return np.asarray(leaf, jax.dtypes.canonicalize_dtype(float))
    return leaf
