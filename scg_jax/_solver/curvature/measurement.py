"""A measurement of the Hessian at a point, which asks for one product after another.

`Measurement` holds no objective, so any driver can answer it. `take_products` does so within the
program, by autodiff or else by differences. With `take_gradients` the host does, by differences.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards
from scg_jax._core.packing import Packed
from scg_jax._core.placement import to_host
from scg_jax._core.vectors import Vector, scale, select
from scg_jax._inputs.objective import Evaluator, uphill
from scg_jax._solver.curvature.differences import Difference, Differences
from scg_jax._solver.curvature.model import QuadraticModel
from scg_jax._solver.iterate import Iterate, PackedIterate, Scalars, as_int32
from scg_jax._solver.region import Face
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

Data = TypeVar("Data")


class Tally(NamedTuple):
    active: Array
    answers: Array
    nhev: Array
    njev: Array
    needs_differences: Array  # in which case the measurement has been broken off


class Measured(NamedTuple):
    data: Any
    tally: Packed[Tally]


@dataclasses.dataclass(frozen=True)
class Measurement(abc.ABC, Generic[Data]):
    """The Hessian is in the unit of the point's gradient."""

    packed: PackedIterate  # a point that was evaluated
    settings: Settings

    @property
    def point(self) -> Iterate:
        return self.packed.open()

    @property
    def is_test(self) -> bool:
        return self.settings.tests_curvature

    @property
    def face(self) -> Face:
        # A variable that no slope holds on its bound may yet leave it along negative curvature.
        point = self.packed.vectors
        return self.settings.region.face(point.x, point.gradient, self.is_test)

    def begin(self, wanted: Array, njev: int = 0) -> Measured:
        def begin(scalars: Scalars, wanted: Array) -> Tally:
            active = wanted & criteria.can_measure(scalars, self.settings, njev)
            return Tally(active, as_int32(0), as_int32(0), as_int32(njev), wanted & False)

        return Measured(self.blank(), self.packed.scalars.derive(begin, wanted))

    def answered(self, so_far: Measured, product: Vector, counted: Tally) -> Measured:
        """`counted` is the tally with the cost of this product."""
        before = so_far.tally.open()
        data = self.absorb(so_far.data, before.answers, product, counted.njev == before.njev)

        def count(scalars: Scalars, tally: Tally, *progress: Any) -> Tally:
            active = tally.active & self.is_unfinished(scalars, tally.answers + 1, *progress)
            active &= criteria.can_measure(scalars, self.settings, tally.njev)
            return tally._replace(
                active=active & ~tally.needs_differences, answers=tally.answers + 1
            )

        return Measured(data, self.packed.scalars.derive(count, counted, *self.progress(data)))

    def differences(self, so_far: Measured, central: bool) -> Differences:
        return Differences(self.packed, self.settings, self.question(so_far.data), central)

    def progress(self, data: Data) -> tuple[Any, ...]:
        """The scalars that `is_unfinished` needs."""
        return ()

    @abc.abstractmethod
    def blank(self) -> Data: ...

    @abc.abstractmethod
    def question(self, data: Data) -> Vector:
        """The vector to multiply next."""

    @abc.abstractmethod
    def reach(self, data: Data) -> Array:
        """That vector times this is about as large as the part of x that it moves."""

    @abc.abstractmethod
    def absorb(self, data: Data, answers: Array, product: Vector, by_autodiff: Array) -> Data: ...

    @abc.abstractmethod
    def is_unfinished(self, scalars: Scalars, answers: Array, *progress: Any) -> Array: ...

    @abc.abstractmethod
    def model(self, measured: Measured) -> QuadraticModel: ...


class Asking(NamedTuple):
    """A measurement that waits for the gradient at x, as long as it is active."""

    measured: Measured
    difference: Difference
    x: Vector
    active: Array


def ask_for_gradient(
    measurement: Measurement[Any], central: bool, last: Asking | None, jac: Vector | None
) -> Asking:
    """`jac` is the gradient at the last x, as `jax.grad` gives it. At first both are None."""

    def begin_product(measured: Measured) -> tuple[Measured, Difference]:
        differences, tally = measurement.differences(measured, central), measured.tally.open()
        reach = measurement.reach(measured.data)
        return measured, differences.begin(reach, tally.njev, tally.active, differences.vector)

    if last is None or jac is None:
        measured, difference = begin_product(measurement.begin(jnp.asarray(True)))
    else:
        measured, gradient = last.measured, uphill(jac, measurement.point.scalars.line.unit)
        difference = measurement.differences(measured, central).absorb(last.difference, gradient)
        progress = difference.progress.open()
        tally = measured.tally.open()._replace(njev=progress.gradients)
        following = begin_product(measurement.answered(measured, difference.product, tally))
        measured, difference = select(progress.active, (measured, difference), following)
    x = measurement.differences(measured, central).next_point(difference)
    return Asking(measured, difference, x, difference.progress.open().active)


def take_gradients(ask: Callable[..., Asking], jac: Callable[[Vector], Vector]) -> Measured:
    """On the host. `ask(last, jac)` is a compiled `ask_for_gradient`."""
    asking = ask(None, None)
    while to_host(asking.active):
        asking = ask(asking, jac(asking.x))
    return asking.measured


def take_products(
    measurement: Measurement[Any], objective: Evaluator, wanted: Array, falls_back: bool | None
) -> Measured:
    """Where autodiff is in doubt, take differences if `falls_back`, or else break off.

    None trusts autodiff.
    """
    point, settings = measurement.point, measurement.settings
    unit, central = point.scalars.line.unit, settings.plan.dense
    # If no success rests on the products, differences will do, and they need less memory.
    needs_autodiff = measurement.is_test or settings.plan.dense
    exact = objective.hessian(point.x, unit) if needs_autodiff else None

    def by_differences(so_far: Measured, tally: Tally, wanted: Array, otherwise: Vector) -> Any:
        differences = measurement.differences(so_far, central)

        def turn(difference: Difference) -> Difference:
            there = objective.evaluate(differences.next_point(difference), unit)
            # Beyond the edge of its domain, an objective may give any gradient.
            gradient = scale(jnp.where(jnp.isfinite(there.fun), 1, jnp.nan * unit), there.gradient)
            return differences.absorb(difference, gradient)

        first = differences.begin(measurement.reach(so_far.data), tally.njev, wanted, otherwise)
        last = shards.while_loop(lambda at: at.progress.open().active, turn, first)
        return last.product, tally._replace(njev=last.progress.open().gradients)

    def multiply(so_far: Measured) -> tuple[Vector, Tally]:
        tally, vector = so_far.tally.open(), measurement.question(so_far.data)
        if exact is None:
            return by_differences(so_far, tally, tally.active, optax.tree.zeros_like(vector))
        product, tally = exact(vector), tally._replace(nhev=tally.nhev + 1)
        if falls_back is None:
            return product, tally
        # Where the gradient is right, its derivative can still be 0 times infinity, or be cut off
        # by a stop_gradient. So differences get one try before the solve gives up.
        doubted = point.scalars.examination.doubts_autodiff
        doubted |= ~jnp.isfinite(measurement.differences(so_far, central).slope_of(product))
        if falls_back:
            return by_differences(so_far, tally, tally.active & doubted, product)
        return product, tally._replace(needs_differences=doubted)

    return shards.while_loop(
        lambda so_far: so_far.tally.open().active,
        lambda so_far: measurement.answered(so_far, *multiply(so_far)),
        measurement.begin(wanted, njev=int(exact is not None)),
    )
