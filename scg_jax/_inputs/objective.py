"""The user's function as a value and a gradient of a vector."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._core import flattening
from scg_jax._core.cache import Cache
from scg_jax._core.mapping import WORKING_BYTES
from scg_jax._core.precision import Precision
from scg_jax._core.static_tree import StaticTree, split
from scg_jax._core.vectors import Vector, scale
from scg_jax._inputs.arguments import trace
from scg_jax._inputs.jacobian import JacobianPlan, Linearization, linearize
from scg_jax._inputs.squares import SquaresOutline, SumOfSquares
from scg_jax._inputs.variables import Start
from scg_jax._tracing.high_level import has_backward_rule
from scg_jax._tracing.summary import equations_in
from scg_jax._tracing.traced import RawTrace, Traced

_facts: Cache[bool] = Cache()


class Evaluation(NamedTuple):
    fun: Array
    gradient: Vector  # points uphill, so for complex x it is the conjugate of jax.grad's
    aux: list[Any]


class Evaluator(Protocol):
    """What the stages ask of an objective."""

    def value(self, x: Vector) -> Array: ...

    def evaluate(self, x: Vector, unit: Array) -> Evaluation: ...

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector] | None: ...


class Derivatives(NamedTuple):
    """Traced ahead, as functions whose first input is the objective's data."""

    outputs_and_jac: Traced
    jac_derivative: Traced | None
    linearization: Traced | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    function: Traced  # x -> (value, the arrays of aux), and for a sum of squares its `Squares`
    given_gradient: Traced | None
    forward_mode: bool = dataclasses.field(metadata={"static": True})
    derivatives: Derivatives | None = None  # in place of derivative rules that were dropped
    # Tells apart the rules that were kept.
    rules_key: Hashable = dataclasses.field(default=None, metadata={"static": True})
    jacobian: JacobianPlan | None = dataclasses.field(default=None, metadata={"static": True})
    squares: SquaresOutline | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def data(self) -> list[Any]:
        return [part and (part.arrays, part.numbers) for part in self._parts()]

    def with_data(self, data: list[Any]) -> "Objective":
        function, gradient = (
            part and dataclasses.replace(part, arrays=own[0], numbers=own[1])
            for part, own in zip(self._parts(), data, strict=True)
        )
        return Objective(function, gradient, self.forward_mode, jacobian=self.jacobian)

    def structure(self) -> Hashable:
        """Unlike its treedef, this holds no rule."""
        keys = (part and part.recipe.key for part in self._parts())
        return self.forward_mode, self.jacobian, *keys

    def evaluations_at_once(self, extra_bytes: int = 1) -> int:
        """How many there is room for under `vmap`, which a call of the host may not allow."""
        summary = self.function.summary
        return 1 if summary.calls_host else WORKING_BYTES // (summary.bytes + extra_bytes)

    def has_gradient(self, x: Vector) -> bool:
        def is_traceable() -> bool:
            try:
                jax.eval_shape(lambda data, x: self.with_data(data).jac(x), self.data, x)
            except Exception:  # such as a loop, or a primitive without a rule
                return False
            return True

        return bool(self.derivatives) or _facts.get(("first", self.structure()), is_traceable)

    def has_second_derivatives(self, x: Vector) -> bool:
        if self.derivatives is not None:
            return self.derivatives.jac_derivative is not None

        def is_traceable() -> bool:
            found = []
            jax.eval_shape(lambda x: found.append(self.jac_derivative(x) is not None), x)
            return found[0]

        return _facts.get(("second", self.structure()), is_traceable)

    def _parts(self) -> tuple[Any, Any]:
        return self.function, self.given_gradient

    def value(self, x: Vector) -> Array:
        return self.function(x)[0]

    def evaluate(self, x: Vector, unit: Array) -> Evaluation:
        """The value, aux, and the gradient in units of `unit`."""
        (fun, aux), jac = self.outputs_and_jac(x)
        return Evaluation(fun, uphill(jac, unit), aux)

    def hessian(self, x: Vector, unit: Array) -> Callable[[Vector], Vector] | None:
        """Its product with a vector, in units of `unit`; or None if JAX cannot give that."""
        push = self.jac_derivative(x)
        return None if push is None else lambda vector: uphill(push(vector), unit)

    def jac_derivative(self, x: Vector) -> Callable[[Vector], Vector] | None:
        if self.derivatives is not None:
            product = self.derivatives.jac_derivative
            return product and _linear_part(lambda vector: product(self.data, x, vector), x)
        if (self.given_gradient or self.function).summary.reverse_only:
            return None
        try:
            push = jax.linearize(self.jac, x)[1]
            if any(map(has_backward_rule, equations_in(jax.make_jaxpr(push)(x)))):  # in a rule
                return None
        except Exception:  # such as a callback to the host, or a primitive without a rule
            return None
        return push

    def jac(self, x: Vector) -> Vector:
        """The gradient as `jax.grad` gives it."""
        return self.outputs_and_jac(x)[1] if self.given_gradient is None else self.given_gradient(x)

    def outputs_and_jac(self, x: Vector) -> Any:
        if self.derivatives is not None:
            return self.derivatives.outputs_and_jac(self.data, x)
        if self.given_gradient is not None:
            return self.function(x)[:2], self.given_gradient(x)
        return value_and_grad(self.function.__call__, x, self.forward_mode)

    def scatter(self, x: Vector, fitted: Array) -> Array:
        return self.function(x)[2].scatter_after(fitted)

    def linearize(self, x: Vector) -> Linearization:
        """The residuals of a sum of squares, and their Jacobian in the real entries of x."""
        if self.derivatives is not None and self.derivatives.linearization is not None:
            return self.derivatives.linearization(self.data, x)
        assert self.jacobian is not None
        dtype = Precision.of(x, x[0].real.dtype).dtype

        def residuals(flat: Array) -> list[Array]:
            squares = self.function(flattening.unflatten(flat, x))[2]
            return flattening.real_parts(squares.residuals, dtype)

        flat, summary = flattening.flatten(x, dtype), self.function.summary
        return linearize(residuals, flat, self.jacobian, summary, self.evaluations_at_once())


def value_and_grad(function: Callable[[Vector], Any], x: Vector, forward_mode: bool) -> Any:
    """For a function whose first outputs are a value and aux."""
    differentiate = _forward_value_and_grad if forward_mode else _reverse_value_and_grad
    return differentiate(lambda x: function(x)[:2], x)


def uphill(jac: Vector, unit: Array) -> Vector:
    """The solver's gradient, from the one that `jax.grad` gives."""
    return scale(1 / unit, optax.tree.conj(jac))


def trace_fun(
    fun: Callable[..., Any], has_aux: bool, args: tuple[Any, ...], start: Start
) -> tuple[RawTrace, StaticTree]:
    """Trace and check the objective. Also returns the structure of aux."""
    x, constants, layout = start
    aux_static_trees = []

    def function(constants: list[Array], args: Any, x: Vector) -> tuple[Any, ...]:
        whole, squares = layout.assemble(x, constants), list[Any]()
        if isinstance(fun, SumOfSquares):
            output = fun.residuals(whole, *args)
            output, aux = _unpack(output, has_aux) if has_aux else (output, None)
            value, *squares = fun.of(output)
        else:
            value, aux = _unpack(fun(whole, *args), has_aux)
        aux_arrays, aux_static_tree = split(aux)
        aux_static_trees.append(aux_static_tree)
        return jax.tree.map(_narrowed, (_as_real_scalar(value), aux_arrays, *squares))

    name = "residuals" if isinstance(fun, SumOfSquares) else "fun"
    return trace(name, function, constants, args, x), aux_static_trees[-1]


def trace_on_vectors(
    name: str, function: Callable[..., Any], args: tuple[Any, ...], start: Start, takes_x: bool
) -> RawTrace:
    """Trace and check a function from x, or else from a gradient, to a pytree like a gradient."""
    x, constants, layout = start
    assemble = layout.assemble if takes_x else layout.assemble_gradient

    def apply(constants: list[Array], args: Any, vector: Vector) -> Vector:
        output = function(assemble(vector, constants), *args)
        return layout.as_gradient(name, output, vector, constants)

    return trace(name, apply, constants, args, x)


def _linear_part(linear: Callable[[Vector], Vector], like: Vector) -> Callable[[Vector], Vector]:
    """The same function, with all that does not depend on the vector worked out once."""

    @jax.custom_jvp
    def at_zero(vector: Vector) -> Vector:
        return vector

    at_zero.defjvp(lambda primals, tangents: (primals[0], linear(tangents[0])))
    return jax.linearize(at_zero, like)[1]


def _reverse_value_and_grad(function: Callable[[Vector], Any], x: Vector) -> Any:
    try:
        return jax.value_and_grad(function, has_aux=True)(x)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError(
            'fun holds a loop that reverse mode cannot differentiate. Pass jac="forward", '
            "or write the loop with jax.lax.scan."
        ) from error


def _forward_value_and_grad(function: Callable[[Vector], Any], x: Vector) -> Any:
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


def _narrowed(output: Any) -> Any:
    """`fun` may switch x64 on for itself, but the solver's state cannot hold 64 bits without it."""
    dtype = jax.dtypes.canonicalize_dtype(output.dtype, allow_extended_dtype=True)
    return output if dtype == output.dtype else output.astype(dtype)


def _is_strong_float(kind: Any) -> bool:
    return kind.dtype in (np.float32, np.float64) and not (kind.shape or kind.weak_type)


def _as_real_scalar(value: Any) -> Array:
    if isinstance(value, jax.Array) and _is_strong_float(jax.typeof(value)):
        return value
    if not (isinstance(value, int | float | complex) or hasattr(value, "dtype")):
        raise TypeError(f"fun must return a real scalar, but returned {value!r}.")
    value = jnp.asarray(value)
    if value.shape not in ((), (1,)):
        raise TypeError(
            f"fun must return a real scalar, but returned an array of shape {value.shape}. "
            "Reduce it, for example with jnp.sum. If these are residuals, whose squares are to "
            "be summed, call least_squares."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        kind = "a complex" if jnp.iscomplexobj(value) else "an integer or boolean"
        raise TypeError(
            f"fun must return a real floating-point scalar, but returned {kind} value "
            f"of dtype {value.dtype}."
        )
    return value.reshape(()).astype(value.dtype)
