"""What the solver carries from one iteration to the next."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.packing import Packed, derive, pack
from scg_jax._core.precision import Precision
from scg_jax._core.status import Status
from scg_jax._core.vectors import Tree, Vector, full_like
from scg_jax._inputs.objective import Evaluation
from scg_jax._solver.curvature.metric import Metric
from scg_jax._solver.history import History

NEVER = 2**31 - 1  # an iteration that is not reached


class SearchLine(NamedTuple):
    """The scalars that go with the gradient g and the direction d.

    Both vectors are stored in units of `unit`, a power of two that is 1 unless their inner
    products would overflow or underflow. Scaling by it changes no digit. gg and dd are in the
    iterate's metric.
    """

    unit: Array
    slope: Array  # g'd
    gg: Array
    dd: Array
    guess: Array  # the step size that the next search expects
    signal_to_noise: Array  # how far above the noise in f the next probe should stand; 0 for none
    since_restart: Array
    quadratic_run: Array  # how many steps in a row have looked quadratic
    carried: tuple[Array, ...] = ()  # for the `DirectionUpdate`


class StallMonitor(NamedTuple):
    """What the stopping tests remember."""

    start_fun: Array
    start_size: Array  # max|x| at the start
    measured_noise: Array  # in f, where a failed search has shown more than eps suggests
    size: Array  # an upper bound on max|x| in the metric, kept without a pass over x
    record_fun: Array  # the lowest f so far
    record_norm: Array  # |g| when f or |g| last set a record
    stagnation: Array  # grows while no record is set; each whole number calls for an examination
    took_first_trial: Array  # whether the last search did
    approaches: Array  # moves back towards the start


def fresh_monitor(x: Vector, dtype: Any) -> StallMonitor:
    size = vectors.max_abs(
        [jnp.where(jnp.isnan(leaf), jnp.inf, jnp.abs(leaf)) for leaf in x], dtype
    )
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return StallMonitor(infinity, size, zero, size, infinity, infinity, zero, zero > 0, as_int32(0))


class Due(enum.IntEnum):
    """What must be done before the next iteration."""

    ROUND = -1  # the outer loop's review
    NOTHING = 0
    RESCALE = 1  # reconsider the diagonal preconditioner
    MEASURE = 2  # examine the point by its Hessian, on schedule
    STALLED = 3  # the same, because progress has stopped


class LearningSchedule(NamedTuple):
    """When the preconditioner is next worked on."""

    rescale_at: Array  # the iteration at which the window closes
    sampled: Array  # the iterate that its last step began at
    typical_step: Array
    measure_at: Array
    factor_from: Array  # the first iterate whose direction comes from the factor


def no_learning(dtype: Any) -> LearningSchedule:
    never = as_int32(NEVER)
    return LearningSchedule(never, never, jnp.ones((), dtype), never, never)


class ExaminationRecord(NamedTuple):
    """What earlier examinations, which test a point by its Hessian, have shown."""

    fun: Array  # this and the Newton gain are from the last one that saw progress
    gain: Array
    xhx: Array  # the sum of |H_ii| x_i^2
    stiffness: Array  # |H_ii| is about this over the learned D_i
    size: Array  # the monitor's, at the last one
    valley_end: Array  # above this f, a valley that was met may still hide some gain
    nit: Array  # at the last one
    stalls: Array  # stalls since the last progress
    escapes: Array  # tries to leave a saddle since then
    passed: Array  # whether the last found nothing to gain above the noise
    is_final: Array  # and left nothing to check, so that a polish may end the solve
    is_refining: Array  # or left a long step, so that each step is now a Newton step
    doubts_autodiff: Array  # whether it was the first to stall with a gain or a saddle in view
    convex_at: Array  # f where a search for negative curvature last found none
    is_singular: Array  # whether some direction had no clear curvature
    softness: Array  # this and the next are the last model's
    last_gain: Array
    has_soft_couplings: Array  # whether directions must be made conjugate even to the softest
    is_reproduced: Array  # whether the softness has been the same at different points
    has_run_away: Array


def no_examination(dtype: Any) -> ExaminationRecord:
    zero, infinity, no = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.asarray(False)
    count = as_int32(0)
    blanks = dict.fromkeys(ExaminationRecord._fields, no)
    blanks |= dict.fromkeys(("fun", "gain", "valley_end", "convex_at", "softness"), infinity)
    blanks |= dict.fromkeys(("xhx", "stiffness", "size", "last_gain"), zero)
    return ExaminationRecord(**blanks | dict.fromkeys(("nit", "stalls", "escapes"), count))


class ModellingState(NamedTuple):
    """What a solve keeps that may move to a point without evaluating there."""

    evaluated_fun: Array  # at the last point that was evaluated
    modelled: Array  # whether x is another point than that
    quadratic_run: Array  # how many steps in a row have looked nearly quadratic
    curvature: Array  # a running mean of that along them


class Damping(NamedTuple):
    """What a solve keeps that takes Gauss-Newton steps."""

    weight: Array
    curvature: Array  # along the last such step, the weight included
    fun: Array  # where the direction was last chosen
    is_fresh: Array  # whether the direction is such a step
    xhx: Array  # the sum of (J'J)_ii x_i^2, at the last Jacobian
    is_held_back: Array  # whether the direction would be much longer under a smaller weight


class StepRecord(NamedTuple):
    """What the last iteration did, in the paper's symbols and the unit of the gradient."""

    alpha: Array
    mu: Array
    beta: Array
    theta: Array
    phase: Array  # that its search ended in
    old_slope: Array  # g's / alpha
    sy: Array

    def gain(self, unit: Array) -> Array:
        """In f, as the slope shows it, however far below the noise in f that is."""
        return -self.alpha * self.old_slope * unit / 2


def no_step(unit: Array) -> StepRecord:
    """What stands for the step that led to a start."""
    zero = 0 * unit
    return StepRecord(zero + jnp.nan, zero + jnp.nan, zero, zero + 1, as_int32(0), zero, zero)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scalars:
    """All of an iterate that is not a vector."""

    fun: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    status: Array
    due: Array
    update_due: Array  # whether the preconditioner must be worked on before the next iteration
    report_due: Array  # whether those who watch have yet to be shown the last iteration
    needs_evaluation: Array  # x must be evaluated afresh before the next search
    looks_back: Array  # the next search does, and ends the solve unless it finds a lower point
    undetermined: Array  # should the solve succeed, x is so along some direction
    next_unit: Array  # differs from the line's unit only while starting
    line: SearchLine
    step: StepRecord
    monitor: StallMonitor
    learning: LearningSchedule
    examination: ExaminationRecord
    modelling: ModellingState | None
    precision: Precision = dataclasses.field(metadata={"static": True})
    damping: Damping | None = None

    @property
    def evaluated_fun(self) -> Array:
        return self.fun if self.modelling is None else self.modelling.evaluated_fun

    @property
    def modelled(self) -> Any:
        return np.False_ if self.modelling is None else self.modelling.modelled

    def with_status(self, status: Array) -> "Scalars":
        return dataclasses.replace(self, status=status)

    def evaluated(self) -> "Scalars":
        """Back at the last point that was evaluated."""
        if self.modelling is None:
            return self
        modelling = self.modelling._replace(
            modelled=self.modelled & False, quadratic_run=0 * self.nit
        )
        return dataclasses.replace(self, fun=self.evaluated_fun, modelling=modelling)

    def without_update_due(self) -> "Scalars":
        return dataclasses.replace(self, update_due=self.update_due & False)


class SecantPairs(NamedTuple):
    """The last modified secant pairs, in a ring with a row for each."""

    s: Vector
    z: Vector
    sz: Array
    written: Array  # since the ring was last emptied


class Window(NamedTuple):
    """For each variable, sums over some recent steps, and what the last such window proposed."""

    steps: list[Array]
    changes: list[Array]  # of the gradient
    proposal: list[Array]
    gradient: Vector  # where the last of those steps began


class Factor(NamedTuple):
    matrix: Array  # F, where F'F is near the inverse Hessian
    gradient: Array  # F g, over the root of the line's unit


class DampingScales(NamedTuple):
    """For each real variable, over the Jacobians so far."""

    columns: Array  # the greatest length of its column, of late
    sizes: Array  # the largest |x_i|
    free: Array  # whether it was so at the last


class LearnedPreconditioner(NamedTuple):
    """The preconditioner that the solver has made for itself."""

    diagonal: list[Array]
    window: Window | None = None
    factor: Factor | None = None
    scales: DampingScales | None = None


class Point(NamedTuple):
    x: Vector
    gradient: Vector


class Iterate(NamedTuple):
    """x_k, g_k and d_k, with all that the solver remembers."""

    x: Vector
    gradient: Vector  # this and the direction are in the line's unit
    direction: Vector
    aux: list[Any]
    history: History | None
    scalars: Scalars
    pairs: SecantPairs | None = None
    learned: LearnedPreconditioner | None = None
    last_evaluated: Point | None = None  # while x is modelled; else spare room
    origin: Vector | None = None  # the start, if the solve may have to look back to it
    outer: Any = None  # the state of an `OuterLoop`, whose objective puts the user's last in aux

    @property
    def users_fun(self) -> Array:
        """At the last point that was evaluated."""
        return self.scalars.evaluated_fun if self.outer is None else self.aux[-1].fun

    def evaluated(self) -> "Iterate":
        """Back at the last point that was evaluated. The direction is still that from x."""
        if self.last_evaluated is None:
            return self
        here = Point(self.x, self.gradient)
        x, gradient = vectors.select(self.scalars.modelled, self.last_evaluated, here)
        return self._replace(x=x, gradient=gradient, scalars=self.scalars.evaluated())

    @property
    def metric(self) -> Metric:
        return Metric(self.learned and self.learned.diagonal)

    def carrying(self, carried: tuple[Array, ...], pairs: SecantPairs | None) -> "Iterate":
        """With these for a `DirectionUpdate` to carry, and with nothing learned."""
        scalars = self.scalars
        line = scalars.line._replace(carried=carried)
        learning = no_learning(scalars.precision.dtype)
        scalars = dataclasses.replace(scalars, line=line, learning=learning, damping=None)
        return self._replace(scalars=scalars, pairs=pairs, learned=None)


class PackedScalars(NamedTuple):
    changing: Packed[Scalars]  # without the next two fields, which no iteration changes
    reviewed: Packed[tuple[LearningSchedule, ExaminationRecord]]

    @classmethod
    def of(cls, scalars: Scalars) -> "PackedScalars":
        dtype = scalars.precision.dtype
        reviewed = (scalars.learning, scalars.examination)
        return cls(pack(_changing_part(scalars), dtype), pack(reviewed, dtype))

    def open(self) -> Scalars:
        return _joined(self.changing.open(), self.reviewed.open())

    @property
    def dtype(self) -> np.dtype:
        """That of the `Precision`."""
        return self.changing.dtype

    def derive(self, compute: Callable[..., Tree], *inputs: Any, **options: Any) -> Packed[Tree]:
        """`compute(scalars, *inputs)`, with the options of `packing.derive`."""

        def on_parts(changing: Scalars, reviewed: Any, *opened: Any) -> Tree:
            return compute(_joined(changing, reviewed), *opened)

        return derive(on_parts, *self, *inputs, **options)

    def updated(
        self, compute: Callable[..., Scalars], *inputs: Any, when: Array | None = None
    ) -> "PackedScalars":
        """The same, for new scalars with the old schedule and examination."""

        def changing(*opened: Any) -> Scalars:
            return _changing_part(compute(*opened))

        found = self.derive(changing, *inputs, replaces=self.changing, when=when)
        return self._replace(changing=found)

    def with_review(self, learning: LearningSchedule, record: ExaminationRecord) -> "PackedScalars":
        return self._replace(reviewed=pack((learning, record), self.dtype, self.changing.bits[0]))


def _joined(changing: Scalars, reviewed: tuple[LearningSchedule, ExaminationRecord]) -> Scalars:
    return dataclasses.replace(changing, learning=reviewed[0], examination=reviewed[1])


def _changing_part(scalars: Scalars) -> Scalars:
    return dataclasses.replace(scalars, learning=cast(Any, None), examination=cast(Any, None))


class PackedIterate(NamedTuple):
    """An iterate as loops carry it."""

    vectors: Iterate  # without its scalars
    scalars: PackedScalars

    @classmethod
    def of(cls, point: Iterate, scalars: PackedScalars | None = None) -> "PackedIterate":
        """`scalars` take the place of the point's own."""
        bare = point._replace(scalars=cast(Any, None))
        return cls(bare, scalars or PackedScalars.of(point.scalars))

    def open(self) -> Iterate:
        return self.vectors._replace(scalars=self.scalars.open())

    def evaluated(self) -> "PackedIterate":
        if self.vectors.last_evaluated is None:
            return self
        return self.of(self.open().evaluated(), self.scalars.updated(Scalars.evaluated))


def blank_iterate(x: Vector, shapes: Evaluation) -> Iterate:
    """An iterate at x that has yet to be evaluated."""
    precision = Precision.of(x, shapes.fun.dtype)
    one, count = jnp.ones((), precision.dtype), as_int32(0)
    scalars = Scalars(
        fun=jnp.zeros((), shapes.fun.dtype),
        nit=count,
        nfev=count,
        njev=count,
        nhev=count,
        status=as_int32(Status.RUNNING),
        due=as_int32(Due.NOTHING),
        update_due=jnp.asarray(False),
        report_due=jnp.asarray(False),
        needs_evaluation=jnp.asarray(True),
        looks_back=jnp.asarray(False),
        undetermined=jnp.asarray(False),
        next_unit=one,
        line=SearchLine(one, -one, one, one, one, one, count, count),
        step=no_step(one),
        monitor=fresh_monitor(x, precision.dtype),
        learning=no_learning(precision.dtype),
        examination=no_examination(precision.dtype),
        modelling=None,
        precision=precision,
    )
    aux = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes.aux]
    zeros = full_like(x, 0)
    return Iterate(x, zeros, zeros, aux, None, scalars)


def as_int32(member: int) -> Any:
    return np.int32(member)


def first_true(cases: list[tuple[Any, Any]], default: Any) -> Array:
    """The code of the first (condition, code) pair whose condition holds."""
    chosen = as_int32(default) if isinstance(default, int) else default
    for condition, member in reversed(cases):
        chosen = jnp.where(
            condition, as_int32(member) if isinstance(member, int) else member, chosen
        )
    return chosen
