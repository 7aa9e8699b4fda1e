"""Turns a user's function into a jaxpr, once, with everything that it closes over as data."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import subjaxprs

_NEEDS_NUMBERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of arrays as a pytree, whose leaves are the arrays that it closed over."""

    constants: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    output_tree: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(inputs))
        return self.output_tree.unflatten(outputs)


def trace(name: str, function: Callable[..., Any], *inputs: Any) -> tuple[Traced, Any]:
    """Trace `function`, which errors call `name`. Also returns the shapes of its outputs."""
    try:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    except _NEEDS_NUMBERS as error:
        raise TypeError(_explain(name, error)) from error
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes)), shapes


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of nested functions and loops too."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def holds(jaxpr: Any, prefix: str) -> bool:
    """Whether the name of any primitive in it begins so."""
    return any(equation.primitive.name.startswith(prefix) for equation in equations(jaxpr))


def _explain(name: str, error: Exception) -> str:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        cause = "passes a traced array to NumPy. Use jax.numpy in place of numpy"
    elif isinstance(error, jax.errors.TracerBoolConversionError):
        cause = (
            "branches on a traced array with `if`, `while`, `and`, `or`, `max` or `min`. "
            "Use jnp.where, jax.lax.cond, &, | or jnp.maximum"
        )
    else:
        cause = (
            "needs the value of a traced array, as float(), the math module, a shape or a "
            "boolean index do. Use jax.numpy and jnp.where, and pass sizes as Python integers"
        )
    return f"{name} is compiled by JAX, but it {cause}. The error above shows the line."
