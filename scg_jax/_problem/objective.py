"""The user's function as a value and a gradient of a vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._problem.skeleton import Skeleton, split
from scg_jax._problem.tracing import Traced, holds, trace
from scg_jax._problem.variables import Layout
from scg_jax._vector import Vector, scale


class Evaluation(NamedTuple):
    fun: Array
    gradient: Vector  # points uphill, so for complex x it is the conjugate of jax.grad's
    aux: list[Array]


class Evaluator(Protocol):
    """What the stages ask of an objective."""

    def value(self, x: Vector) -> Array: ...

    def evaluate(self, x: Vector, unit: Array) -> Evaluation: ...

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector] | None: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    function: Traced  # x -> (value, the arrays of aux)
    given_gradient: Traced | None
    forward_mode: bool = dataclasses.field(metadata={"static": True})

    def value(self, x: Vector) -> Array:
        return self.function(x)[0]

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        """The value, aux, and the gradient in units of `unit`."""
        (fun, aux), jac = self._outputs_and_jac(x)
        return Evaluation(fun, uphill(jac, unit), aux)

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector] | None:
        """Its product with a vector, in units of `unit`; or None if JAX cannot give that."""
        if holds((self.given_gradient or self.function).jaxpr, "custom_vjp"):
            return None
        try:
            push = jax.linearize(self.jac, x)[1]
            if holds(jax.make_jaxpr(push)(x).jaxpr, "custom_lin"):  # a custom_vjp inside a rule
                return None
        except (NotImplementedError, TypeError, ValueError):  # such as a callback to the host
            return None
        return lambda vector: uphill(push(vector), unit)

    def jac(self, x: Vector) -> Vector:
        """The gradient as `jax.grad` gives it."""
        return (
            self._outputs_and_jac(x)[1] if self.given_gradient is None else self.given_gradient(x)
        )

    def _outputs_and_jac(self, x: Vector) -> Any:
        if self.given_gradient is not None:
            return self.function(x), self.given_gradient(x)
        if self.forward_mode:
            return _forward_value_and_grad(self.function, x)
        return _reverse_value_and_grad(self.function, x)


def uphill(jac: Vector, unit: Array) -> Vector:
    """The solver's gradient, from the one that `jax.grad` gives."""
    return scale(1 / unit, optax.tree.conj(jac))


def build_objective(
    fun: Callable[..., Any],
    jac: str | Callable[..., Any],
    has_aux: bool,
    args: tuple[Any, ...],
    x: Vector,
    fixed: list[Array],
    layout: Layout,
) -> tuple[Objective, Evaluation, Skeleton]:
    """Trace and check the objective. Also returns an evaluation's shapes and aux's skeleton."""
    aux_skeletons = []

    def function(x: Vector) -> tuple[Array, list[Array]]:
        value, aux = _unpack(fun(layout.assemble(x, fixed), *args), has_aux)
        aux_arrays, aux_skeleton = split(aux)
        aux_skeletons.append(aux_skeleton)
        return _as_real_scalar(value), aux_arrays

    traced, (value_shape, aux_shapes) = trace("fun", function, x)
    gradient = None
    if callable(jac):
        gradient, _ = trace(
            "jac",
            lambda x: layout.like_variables("jac", jac(layout.assemble(x, fixed), *args), x),
            x,
        )
    objective = Objective(traced, gradient, forward_mode=jac == "forward")
    return objective, Evaluation(value_shape, x, aux_shapes), aux_skeletons[0]


def _reverse_value_and_grad(function: Traced, x: Vector) -> Any:
    try:
        return jax.value_and_grad(function.__call__, has_aux=True)(x)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError(
            'fun holds a loop that reverse mode cannot differentiate. Pass jac="forward", '
            "or write the loop with jax.lax.scan."
        ) from error


def _forward_value_and_grad(function: Traced, x: Vector) -> Any:
    # jacfwd takes real inputs only, so complex leaves travel as pairs.
    def join(parts: list[tuple[Array, ...]], sign: int) -> Vector:
        return [p[0] if len(p) == 1 else jax.lax.complex(p[0], sign * p[1]) for p in parts]

    def of_parts(parts: list[tuple[Array, ...]]) -> Any:
        output = function(join(parts, 1))
        return output[0], output

    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in x]
    slopes, output = jax.jacfwd(of_parts, has_aux=True)(parts)
    return output, join(optax.tree.cast_like(slopes, parts), -1)


def _unpack(output: Any, has_aux: bool) -> tuple[Any, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError(f"With has_aux=True, fun must return a pair (value, aux); got {output!r}.")
    if is_pair and not has_aux:
        raise TypeError("fun must return a scalar, but returned a pair. Pass has_aux=True.")
    return tuple(output) if has_aux else (output, None)


def _as_real_scalar(value: Any) -> Array:
    if not (isinstance(value, int | float | complex) or hasattr(value, "dtype")):
        raise TypeError(f"fun must return a real scalar, but returned {value!r}.")
    value = jnp.asarray(value)
    if value.shape not in ((), (1,)):
        raise TypeError(
            f"fun must return a real scalar, but returned an array of shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        kind = "a complex" if jnp.iscomplexobj(value) else "an integer or boolean"
        raise TypeError(
            f"fun must return a real floating-point scalar, but returned {kind} value "
            f"of dtype {value.dtype}."
        )
    return value.reshape(()).astype(value.dtype)
