"""Traces the user's functions with their `args`, and explains what stands in the way."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from scg_jax._problem import narrowing
from scg_jax._problem.skeleton import is_array, split
from scg_jax._problem.tables import is_sparse, is_table, to_array, to_columns
from scg_jax._tracing.traced import Recording, record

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
        is_wide = isinstance(leaf, np.ndarray | np.number | float | list)
        if is_wide and (loss := narrowing.loss_in(np.asarray(leaf))):
            narrowing.warn(name + jax.tree_util.keystr(path), loss)


def trace(
    name: str, function: Callable[..., Any], fixed: list[Any], args: Any, *inputs: Any
) -> Recording:
    """Trace `function(fixed, args, *inputs)`, which errors call `name`.

    Python floats in `args` are traced like arrays, and tables are passed as they are, unless the
    function turns out to need them in another form.
    """
    errors = []
    for converted in _forms_of(args):
        has_floats = float in map(type, jax.tree.leaves(converted))
        for is_dynamic in (_is_array_or_float, is_array)[not has_floats :]:
            try:
                recording = _record(function, (fixed, converted), is_dynamic, inputs)
            except Exception as error:
                failure = error
                continue
            if converted is not args:
                check_data("args", jax.tree.map(_if_table, args, converted))
            return recording
        errors.append(failure)
    raise _explained(name, errors, args)


def _record(
    function: Callable[..., Any], tree: Any, is_dynamic: Callable[[Any], bool], inputs: Any
) -> Recording:
    given, skeleton = split(tree, is_dynamic)
    return record(lambda given, *inputs: function(*skeleton.fill(given), *inputs), given, *inputs)


def _is_list_of_floats(node: Any) -> bool:
    return type(node) is list and all(isinstance(item, float) for item in node)


def _is_array_or_float(leaf: Any) -> bool:
    return type(leaf) is float or is_array(leaf)


def _if_table(leaf: Any, converted: Any) -> Any:
    return converted if is_table(leaf) else None


def _forms_of(args: Any) -> Iterator[Any]:
    yield args
    tables = list(filter(is_table, jax.tree.leaves(args)))
    if tables:
        yield jax.tree.map(to_array, args)
    if any(hasattr(table, "columns") for table in tables):
        yield jax.tree.map(to_columns, args)


def _explained(name: str, errors: list[Exception], args: Any) -> Exception:
    leaves = jax.tree.leaves_with_path(args)
    sparse, tables = (
        ", ".join(f"args{jax.tree_util.keystr(path)}" for path, leaf in leaves if test(leaf))
        for test in (is_sparse, is_table)
    )
    error = errors[0]
    if sparse:
        message = (
            f"{name} failed, and {sparse} is a SciPy sparse matrix, which JAX cannot compute with. "
            "Pass jax.experimental.sparse.BCOO.from_scipy_sparse(matrix) in its place."
        )
    elif tables and len({(type(other), str(other)) for other in errors}) > 1:
        message = (
            f"{name} failed both with {tables} as it is, and as an array, which gave "
            f"{errors[1]!r}. Pass its .to_numpy(), or a dict of its columns, and use that as JAX "
            "arrays."
        )
    elif isinstance(error, _NEEDS_NUMBERS):
        message = f"{name} is compiled by JAX, but it {_cause(error)}."
    else:
        return error
    explained = TypeError(f"{message} The error above shows the line.")
    explained.__cause__ = error
    return explained


def _cause(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            "passes a traced array to NumPy, SciPy or pandas. Use jax.numpy in place of numpy, "
            "jnp.asarray(series) for a series, and a BCOO for a sparse matrix"
        )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "branches on a traced array with `if`, `while`, `and`, `or`, `max` or `min`. "
            "Use jnp.where, jax.lax.cond, &, | or jnp.maximum"
        )
    return (
        "needs the value of a traced array, as float(), the math module, a shape or a "
        "boolean index do. Use jax.numpy and jnp.where, and pass sizes as Python integers"
    )
