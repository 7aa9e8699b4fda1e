"""Traces the user's functions with their `args`, and explains what stands in the way."""

import contextlib
import functools
import inspect
import itertools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scg_jax._core.static_tree import is_array, split
from scg_jax._inputs import narrowing
from scg_jax._inputs.tables import Table, is_sparse, is_table
from scg_jax._tracing.traced import RawTrace, record

_NEEDS_NUMBERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def as_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def check_data(name: str, tree: Any) -> None:
    """Refuse what JAX cannot take, and warn of what it would take wrongly."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_list_of_floats):
        if isinstance(leaf, np.ma.MaskedArray):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a masked array, which JAX has no form of. "
                "Pass its .filled(0), and its mask as a weight."
            )
        if isinstance(leaf, np.ndarray | np.number | float | list):
            narrowing.check(name + jax.tree_util.keystr(path), np.asarray(leaf))


def check_signature(
    function: Callable[..., Any], usage: str, x: Any, args: tuple[Any, ...]
) -> None:
    if isinstance(function, types.FunctionType):
        try:
            inspect.signature(function).bind(x, *args)
        except TypeError as error:
            raise TypeError(f"{usage}: {error}.") from error


def trace(
    name: str, function: Callable[..., Any], constants: list[Any], args: Any, *inputs: Any
) -> RawTrace:
    """Trace `function(constants, args, *inputs)`, which errors call `name`.

    Python floats in `args` are traced like arrays, and tables are passed as they are, unless the
    function fails with them so.
    """
    leaves = jax.tree.leaves(args)
    ways = itertools.product(
        (False, True) if any(map(is_table, leaves)) else (False,),
        (_is_array_or_float, is_array) if float in map(type, leaves) else (is_array,),
    )
    *earlier, last = (functools.partial(_record, function, constants, args, *way) for way in ways)
    for attempt in earlier:
        with contextlib.suppress(Exception):
            return attempt(*inputs)
    try:
        return last(*inputs)
    except Exception as error:
        if explanation := _explain(name, error, args):
            raise TypeError(f"{explanation} The error above shows the line.") from error
        raise


def _record(
    function: Callable[..., Any],
    constants: list[Any],
    args: Any,
    wraps_tables: bool,
    is_dynamic: Callable[[Any], bool],
    *inputs: Any,
) -> RawTrace:
    def wrap(path: Any, leaf: Any) -> Any:
        return Table(leaf, f"args{jax.tree_util.keystr(path)}") if is_table(leaf) else leaf

    def of_arrays(given: list[Any], *inputs: Any) -> Any:
        constants, args = static_tree.fill(given)
        return function(
            constants, jax.tree.map_with_path(wrap, args) if wraps_tables else args, *inputs
        )

    given, static_tree = split((constants, args), is_dynamic)
    recording = record(of_arrays, list(map(narrowing.fresh_view, given)), *inputs)
    return recording._replace(function=of_arrays)


def _is_list_of_floats(node: Any) -> bool:
    return type(node) is list and all(isinstance(item, float) for item in node)


def _is_array_or_float(leaf: Any) -> bool:
    return type(leaf) is float or is_array(leaf)


def _explain(name: str, error: Exception, args: Any) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(args):
        if is_sparse(leaf):
            return (
                f"{name} failed, and args{jax.tree_util.keystr(path)} is a SciPy sparse matrix, "
                "which JAX cannot compute with. Pass "
                "jax.experimental.sparse.BCOO.from_scipy_sparse(matrix) in its place."
            )
    if isinstance(error, _NEEDS_NUMBERS):
        return f"{name} is compiled by JAX, but it {_cause(error)}."
    return None


def _cause(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            "passes a traced array to NumPy, SciPy or pandas. Use jax.numpy in place of numpy, "
            "jnp.asarray for a series that it closes over, and a BCOO for a sparse matrix"
        )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "branches on a traced array with `if`, `while`, `and`, `or`, `max` or `min`. "
            "Use jnp.where, jax.lax.cond, &, | or jnp.maximum"
        )
    return (
        "needs the value of a traced array, as float(), the math module, a shape or a "
        "boolean index do. Use jax.numpy and jnp.where, pass sizes as Python integers, "
        "and close over arrays that NumPy is to work on"
    )
