"""What the solver carries from one iteration to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._problem.objective import Evaluation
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
    carried: tuple[Array, ...] = ()  # for the steering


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
    valleys: Array  # audits that have found a way on along a valley


def fresh_watch(x: Vector, dtype: Any, gradient_scale: Array | float = 0) -> Watch:
    size = _vector.max_abs(
        [jnp.where(jnp.isnan(leaf), jnp.inf, jnp.abs(leaf)) for leaf in x], dtype
    )
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return Watch(
        infinity, size, zero + gradient_scale, zero, size, infinity, infinity, zero, code(0)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scalars:
    fun: Array
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    starting: Array  # x must be evaluated afresh before the next search
    next_unit: Array  # differs from the course's unit only while starting
    course: Course
    watch: Watch
    precision: Precision = dataclasses.field(metadata={"static": True})

    def with_status(self, status: Array) -> "Scalars":
        return dataclasses.replace(self, status=status)


class Pairs(NamedTuple):
    """The last modified secant pairs, in a ring with a row for each."""

    s: Vector
    z: Vector
    sz: Array
    written: Array  # since the ring was last emptied


class Iterate(NamedTuple):
    x: Vector
    gradient: Vector  # this and the direction are in the course's unit
    direction: Vector
    aux: list[Array]
    history: History | None
    scalars: Scalars
    pairs: Pairs | None = None

    def carrying(self, carried: tuple[Array, ...], pairs: Pairs | None) -> "Iterate":
        course = self.scalars.course._replace(carried=carried)
        return self._replace(scalars=dataclasses.replace(self.scalars, course=course), pairs=pairs)


def blank_iterate(x: Vector, shapes: Evaluation) -> Iterate:
    """An iterate at x that has yet to be evaluated."""
    precision = Precision.of(x, shapes.fun.dtype)
    one, count = jnp.ones((), precision.dtype), code(0)
    scalars = Scalars(
        fun=jnp.zeros((), shapes.fun.dtype),
        nit=count,
        nfev=count,
        njev=count,
        status=code(Status.RUNNING),
        starting=jnp.asarray(True),
        next_unit=one,
        course=Course(one, -one, one, one, one, one, count, count),
        watch=fresh_watch(x, precision.dtype),
        precision=precision,
    )
    aux = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes.aux]
    return Iterate(x, optax.tree.zeros_like(x), optax.tree.zeros_like(x), aux, None, scalars)


def code(member: int) -> Array:
    return jnp.asarray(int(member), jnp.int32)


def first_true(cases: list[tuple[Any, Any]], default: Any) -> Array:
    """The code of the first (condition, code) pair whose condition holds."""
    chosen = code(default) if isinstance(default, int) else default
    for condition, member in reversed(cases):
        chosen = jnp.where(condition, code(member) if isinstance(member, int) else member, chosen)
    return chosen
