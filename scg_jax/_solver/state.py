"""What the solver carries from one iteration to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation
from scg_jax._problem.skeleton import Skeleton
from scg_jax._problem.variables import Layout
from scg_jax._solver.history import History
from scg_jax._solver.precision import Precision
from scg_jax._status import Status
from scg_jax._vector import Vector


class Course(NamedTuple):
    """The scalars that go with the gradient g and the direction d.

    Both vectors are stored in units of `unit`, a power of two that is 1 unless their inner
    products would overflow or underflow. Scaling by it changes no digit.
    """

    unit: Array
    slope: Array  # g'd
    gg: Array
    dd: Array
    guess: Array  # the step size that the next search expects
    signal: Array  # how far above the noise in f the next probe should stand
    since_restart: Array
    quadratic_run: Array  # how many steps in a row have looked quadratic


class Watch(NamedTuple):
    """What the stopping tests remember."""

    start_fun: Array
    start_size: Array  # max|x| at the start
    gradient_scale: Array  # how large this objective's gradients typically are
    measured_noise: Array  # in f, where a failed search has shown more than eps suggests
    size: Array  # an upper bound on max|x|, kept without a pass over x
    record_fun: Array
    record_norm: Array
    idle: Array  # grows while no record is set; each whole number calls for an audit


def fresh_watch(x: Vector, dtype: Any, gradient_scale: Array | float = 0) -> Watch:
    size = _vector.max_abs(
        [jnp.where(jnp.isnan(leaf), jnp.inf, jnp.abs(leaf)) for leaf in x], dtype
    )
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return Watch(infinity, size, zero + gradient_scale, zero, size, infinity, infinity, zero)


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State:
    """A solve in progress, as a pytree of arrays. Pass it to `minimize` in place of x0 to resume.

    Attributes:
        x: The current point, with the structure of x0.
        fun: The objective at `x`.
        jac: Its gradient at `x`.
        aux: The objective's second output at `x`, or None.
        nit: Iterations so far.
        nfev: Evaluations of any kind so far.
        njev: Those among them with a gradient.
        status: An integer array that compares equal to a `Status`.
    """

    fun: Array
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    _x: Vector
    _gradient: Vector
    _direction: Vector
    _aux: list[Array]
    _fixed: list[Array]
    _starting: Array  # x must be evaluated afresh before the next search
    _next_unit: Array  # differs from the course's unit only while starting
    _course: Course
    _watch: Watch
    _history: History | None
    _layout: Layout = _static()
    _aux_skeleton: Skeleton = _static()
    _precision: Precision = _static()

    @property
    def x(self) -> Any:
        return self._layout.assemble(self._x, self._fixed)

    @property
    def jac(self) -> Any:
        unit = self._course.unit
        gradient = [
            _vector.scale(jnp.expand_dims(unit, range(unit.ndim, leaf.ndim)), [leaf])[0]
            for leaf in self._gradient
        ]
        return self._layout.assemble(optax.tree.conj(gradient), self._fixed)

    @property
    def aux(self) -> Any:
        return self._aux_skeleton.fill(self._aux)

    def __repr__(self) -> str:
        names = ("status", "fun", "nit", "nfev", "njev", "x")
        return f"State({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def blank_state(
    x: Vector, fixed: list[Array], layout: Layout, shapes: Evaluation, aux_skeleton: Skeleton
) -> State:
    """A state at x that has yet to be evaluated."""
    precision = Precision.of(x, shapes.fun.dtype)
    one, count = jnp.ones((), precision.dtype), jnp.zeros((), jnp.int32)
    return State(
        fun=jnp.zeros((), shapes.fun.dtype),
        nit=count,
        nfev=count,
        njev=count,
        status=code(Status.RUNNING),
        _x=x,
        _gradient=optax.tree.zeros_like(x),
        _direction=optax.tree.zeros_like(x),
        _aux=[jnp.zeros(shape.shape, shape.dtype) for shape in shapes.aux],
        _fixed=fixed,
        _starting=jnp.asarray(True),
        _next_unit=one,
        _course=Course(one, -one, one, one, one, one, count, count),
        _watch=fresh_watch(x, precision.dtype),
        _history=None,
        _layout=layout,
        _aux_skeleton=aux_skeleton,
        _precision=precision,
    )


def code(member: int) -> Array:
    return jnp.asarray(int(member), jnp.int32)


def first_true(cases: list[tuple[Any, Any]], default: Any) -> Array:
    """The code of the first (condition, code) pair whose condition holds."""
    chosen = code(default) if isinstance(default, int) else default
    for condition, member in reversed(cases):
        chosen = jnp.where(condition, code(member) if isinstance(member, int) else member, chosen)
    return chosen
