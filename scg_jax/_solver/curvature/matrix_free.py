"""Measures the Hessian of a large problem by linear CG, in a few vectors.

1. A product with x, under random signs, shows what rounding x does to each slope. Products with
   random vectors then even out the units of the variables (`equilibration`).
2. CG seeks the Newton step, until what is left of the gradient could not matter even along the
   flattest direction that the dtype resolves. So noise in stiff directions cannot hide a valley.
3. If that step has nothing to offer, a second run looks for the negative curvature that the
   gradient has no part in (`convexity`).

CG's preconditioner P is D over the largest row. So its curvatures are at most about 1, and its
products are gains in f, which neither overflow nor underflow.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.branch import update_if
from scg_jax._core.packing import Packed
from scg_jax._core.random import random_like
from scg_jax._core.vectors import Product, Total, Vector
from scg_jax._solver.curvature import equilibration, linear_cg
from scg_jax._solver.curvature.convexity import RandomRun, most_steps
from scg_jax._solver.curvature.equilibration import Scaling, Sweep
from scg_jax._solver.curvature.linear_cg import CGScalars, LinearCG, Shift
from scg_jax._solver.curvature.measurement import Measured, Measurement, Tally
from scg_jax._solver.curvature.metric import STORED, Metric
from scg_jax._solver.curvature.model import (
    CLEAR,
    FIRM,
    ModelScalars,
    QuadraticModel,
    is_known_convex,
    is_time_to_escape,
    least_believed,
    worst_gain,
)
from scg_jax._solver.curvature.sizes import has_shrunk
from scg_jax._solver.iterate import Due, Point, Scalars
from scg_jax._solver.stopping import criteria, noise
from scg_jax._solver.stopping.termination import MAX_STALLS

LEAST_ITERATIONS = 100  # the Newton run may take these, and half as many as the solve has
SOLVED = 1e-3  # the residual's share at which its step will do
ENOUGH = 0.1  # the same where the gradient is noise, so that the step only polishes x


class Runs(NamedTuple):
    gg: Array  # g'P g
    gain: Array  # these three are the Newton run's
    rz: Array
    has_met_flat: Array  # or negative curvature
    random: RandomRun
    has_collapsed: Array
    is_random_due: Array
    goes_on: Array


class Krylov(NamedTuple):
    scaling: Packed[Scaling]
    runs: Packed[Runs]
    diagonal: list[Array]
    rows: list[Array]
    couplings: list[Array]  # empty if no success rests on them
    cg: LinearCG  # whose x stays the Newton step


class MatrixFree(Measurement[Krylov]):
    def blank(self) -> Krylov:
        point, packed = self.packed.vectors, self.packed.scalars
        ones = vectors.full_like(point.x, 1, STORED)
        diagonal, window = point.metric.diagonal or ones, point.learned and point.learned.window

        def no_runs(scalars: Scalars, is_tiny: Array) -> Runs:
            zero = 0 * scalars.line.unit
            return Runs(
                zero,
                zero,
                zero,
                zero > 0,
                RandomRun.before(zero),
                noise.has_collapsed(scalars, is_tiny),
                zero > 0,
                zero == 0,
            )

        xx = point.metric.of_steps(point.x, point.x, packed.dtype)
        scaling = packed.derive(partial(Scaling.before, int(self.is_test)), xx)
        # Only the memory of these is used, as the iterate can spare it.
        rows, couplings = (window.steps, window.changes) if window else (ones, ones)
        x, residual = point.last_evaluated or self._origin()
        direction = self._random(diagonal, scaling.open().probes)
        if self.is_test:
            direction = _in_proportion(direction, Metric(diagonal).over_root(point.x), xx)
        blank = packed.derive(lambda scalars: CGScalars.before(scalars.line.unit))
        cg = LinearCG(x, residual, direction, blank)
        return Krylov(
            scaling,
            packed.derive(no_runs, has_shrunk(self.face.keep(point.x), self.point)),
            diagonal,
            rows,
            couplings if self.is_test else [],
            cg,
        )

    def question(self, data: Krylov) -> Vector:
        return data.cg.direction

    def reach(self, data: Krylov) -> Array:
        xx, direction = data.scaling.open().xx, data.cg.direction
        length = Metric(data.diagonal).of_steps(direction, direction, xx.dtype)
        return jnp.sqrt(jnp.where(xx > 0, xx, 1)) / jnp.sqrt(length)

    def progress(self, data: Krylov) -> tuple[Packed[Any], ...]:
        return (data.runs,)

    def is_unfinished(self, scalars: Scalars, answers: Array, *progress: Any) -> Array:
        return progress[0].goes_on

    def absorb(self, data: Krylov, answers: Array, product: Vector, by_autodiff: Array) -> Krylov:
        scaling, random, scalars = data.scaling.open(), data.runs.open().random, self.point.scalars
        product, metric = self.face.only(product), Metric(data.diagonal)
        shift = None
        if self.is_test:
            amount, raised = random.shift(scalars), metric.over_diagonal(data.cg.direction)
            shift = Shift(amount, vectors.scale(amount * scaling.size, raised))

        def step_size(cg: CGScalars, exact: Array) -> Array:
            least = jnp.where(random.has_begun, 0, scalars.precision.eps)
            return jnp.where(scaling.is_settled & (cg.curvature > least), exact, 0)

        # The sign is changed last, or XLA would keep the negated gradient outside the loop.
        last = data.cg.x, optax.tree.scale(-1, data.cg.residual)
        x, gradient = vectors.select(answers == 0, self._origin(), last)
        cg = data.cg._replace(x=x, residual=optax.tree.scale(-1, gradient))
        precondition = partial(_precondition, metric, scaling.size)
        cg = linear_cg.step(
            cg, product, precondition, step_size, keeps_x=random.has_begun, shift=shift
        )
        runs = self.packed.scalars.derive(self._after_step, data.scaling, data.runs, cg.scalars)
        is_due = ~scaling.is_settled | runs.open().is_random_due
        return update_if(is_due, partial(self._redirect, product), data._replace(cg=cg, runs=runs))

    def model(self, measured: Measured) -> QuadraticModel:
        last, packed = measured.data, self.packed.scalars
        metric, cg, size = Metric(last.diagonal), last.cg, last.scaling.open().size
        length = metric.of_steps(cg.x, cg.x, packed.dtype)
        summary = packed.derive(
            self._summarise, last.scaling, last.runs, cg.scalars, measured.tally, length
        )
        return QuadraticModel(
            scalars=summary,
            direction=vectors.select(summary.open().escaping, cg.direction, cg.x),
            firm_step=cg.x,
            metric=metric,
            stiffnesses=metric.over_diagonal([size * row.astype(size.dtype) for row in last.rows]),
            couplings=[leaf.astype(size.dtype) for leaf in last.couplings],
            room=self.packed.vectors.last_evaluated and Point(cg.x, cg.residual),
        )

    def _after_step(self, scalars: Scalars, scaling: Scaling, runs: Runs, cg: CGScalars) -> Runs:
        """While scaling, CG takes no step, and its residual stays the gradient."""
        random = runs.random.after_step(scalars, cg)
        gg, has_met_flat = (
            jnp.where(scaling.is_settled, runs.gg, cg.rz),
            scaling.is_settled & (cg.alpha == 0),
        )
        newton = runs._replace(gg=gg, gain=cg.gain, rz=cg.rz, has_met_flat=has_met_flat)
        runs = vectors.select(random.has_begun, runs, newton)._replace(random=random)
        seeks_step = ~scaling.is_settled | self._seeks_step(scalars, scaling, runs, cg)
        if not self.is_test:
            return runs._replace(goes_on=seeks_step)
        is_due = ~random.has_begun & ~seeks_step & _needs_proof(scalars, scaling, runs, cg)
        goes_on = jnp.where(random.has_begun, random.goes_on(scalars, cg), seeks_step)
        return runs._replace(is_random_due=is_due, goes_on=goes_on)

    def _seeks_step(self, scalars: Scalars, scaling: Scaling, runs: Runs, cg: CGScalars) -> Array:
        limit, level = LEAST_ITERATIONS + (scalars.nit >> 1), scaling.level
        if self.is_test:
            limit = jnp.where(cg.gain <= level, jnp.maximum(limit, most_steps(scalars)), limit)
            own = noise.of_f_alone(scalars) / scalars.line.unit
            # Where a solve is slow to end, the level may be that of one stiff variable.
            before = scalars.examination
            level = jnp.where(before.is_refining | (before.stalls > 0), own, level)
        else:  # only a stall needs more than a scaling
            limit = jnp.where(scalars.due == Due.STALLED, limit, 1)
        is_solved = (cg.rz <= SOLVED**2 * runs.gg) & (cg.gain > scaling.level)
        is_exhausted = _hidden_gain(scalars, scaling, runs) <= level / 8
        is_exhausted &= (cg.rz <= ENOUGH**2 * runs.gg) | (cg.steps > LEAST_ITERATIONS // 4)
        return ~is_solved & ~is_exhausted & (cg.alpha != 0) & (cg.rz > 0) & (cg.steps <= limit)

    def _redirect(self, product: Vector, data: Krylov) -> Krylov:
        """The rare work: a step of the scaling, or the start of a run."""
        point, packed, now, runs = self.point, self.packed.scalars, data.scaling, data.runs.open()
        dtype, is_scaling = packed.dtype, ~now.open().is_settled
        diagonal, rows, sweep = equilibration.absorb(
            now.open(), data.diagonal, data.rows, product, point.scalars.precision
        )
        metric, cg, size = Metric(diagonal), data.cg, now.open().size
        begins_newton = equilibration.is_settling(sweep) & (runs.gg != 0)
        # A gradient of 0 has no Newton step to seek.
        begins_random = runs.is_random_due | (equilibration.is_settling(sweep) & (runs.gg == 0))

        random = self._random(diagonal, now.open().probes + 1)
        random = vectors.scale(jnp.where(begins_random, jax.lax.rsqrt(size), 1), random)
        residual = vectors.scale(size, metric.over_diagonal(random))
        residual = vectors.select(begins_random, residual, cg.residual)
        direction = vectors.select(begins_newton, _precondition(metric, size, residual), random)
        direction = vectors.select(is_scaling | begins_random, direction, cg.direction)
        pairs = zip(self.face.keep(point.x), diagonal, strict=True)
        terms = [jnp.abs(x).astype(dtype) ** 2 / d.astype(dtype) for x, d in pairs]
        rows, own = [leaf.astype(STORED) for leaf in rows], Product(direction, residual)
        weighted = Total([row.astype(dtype) * term for row, term in zip(rows, terms, strict=True)])
        *sums, length = vectors.together(dtype, Total(terms), weighted, own)

        def restart(_: Scalars, old: CGScalars, found: tuple[Array, ...]) -> CGScalars:
            length, begins, is_changed = found
            return vectors.select(is_changed, CGScalars.before(length, is_steepest=begins), old)

        def begin(_: Scalars, runs: Runs, begins: Array, length: Array) -> Runs:
            random = runs.random._replace(has_begun=runs.random.has_begun | begins)
            # With no free variable there is nothing to prove.
            inverse_sum = jnp.where(begins, 1 / length, random.inverse_sum)
            return runs._replace(
                random=random._replace(inverse_sum=inverse_sum),
                is_random_due=begins & False,
                goes_on=jnp.where(begins, (length > 0) & self.is_test, runs.goes_on),
            )

        def advance(scalars: Scalars, now: Scaling, sweep: Sweep, sums: list[Array]) -> Scaling:
            return equilibration.after(scalars, now, sweep, *sums)

        found = (length, begins_newton | begins_random, is_scaling | begins_random)
        is_first, length_of_x = now.open().probes < 0, jnp.sqrt(now.open().xx)
        couplings = [
            jnp.where(is_first, (jnp.abs(new).astype(dtype) * length_of_x).astype(STORED), old)
            for new, old in zip(product, data.couplings, strict=self.is_test)
        ]
        return Krylov(
            packed.derive(advance, now, sweep, sums),
            packed.derive(begin, data.runs, begins_random, length),
            diagonal,
            rows,
            couplings,
            LinearCG(cg.x, residual, direction, packed.derive(restart, cg.scalars, found)),
        )

    def _summarise(
        self,
        scalars: Scalars,
        scaling: Scaling,
        runs: Runs,
        cg: CGScalars,
        tally: Tally,
        length: Array,
    ) -> ModelScalars:
        eps, scale, random = scalars.precision.eps, scaling.typical * length, runs.random
        gain = jnp.maximum(runs.gain, 0)
        curvature = _last_curvature(scalars, runs, cg)
        is_saddle = (curvature <= -CLEAR * eps) & self.is_test
        negative = jnp.where(is_saddle, curvature * cg.length, 0)
        is_concave = is_saddle & (curvature < -FIRM * eps) & ~random.has_begun
        left = _hidden_gain(scalars, scaling, runs)
        doubtful = 2 * gain <= least_believed(scalars) * scale
        hidden = jnp.where(doubtful, worst_gain(2 * gain, scale, scalars), 0)
        complete = scaling.is_settled & criteria.can_measure(scalars, self.settings, tally.njev)
        is_known = _is_proven(scalars, scaling, runs) & ~random.has_begun
        is_flat = runs.has_met_flat | random.is_flat | (random.has_begun & ~random.is_finished)
        is_flat |= is_known & scalars.examination.is_singular
        return ModelScalars(
            gain=gain,
            hidden_gain=hidden + jnp.where(runs.has_met_flat, left, 0),
            unsolved_gain=jnp.where(runs.has_met_flat, 0, left),
            concave_gain=jnp.where(is_concave, cg.rz * (cg.rz / -negative) / 2, 0),
            negative_curvature=negative,
            escaping=is_time_to_escape(scalars, negative, gain, scaling.typical * scaling.xx),
            stiffness=scaling.typical,
            is_singular=is_flat,
            may_be_singular=is_flat & False,
            softness=jnp.full_like(gain, jnp.nan),
            is_searched=random.has_begun | is_known | is_saddle | (not self.is_test),
            complete=complete & jnp.isfinite(cg.rz + runs.rz + scaling.size),
            has_factor=jnp.asarray(False),
        )

    def _origin(self) -> tuple[Vector, Vector]:
        point = self.packed.vectors
        return optax.tree.zeros_like(point.x), self.face.keep(point.gradient)

    def _random(self, diagonal: list[Array], probe: Array) -> Vector:
        """Entries of either sign, and of about the size sqrt(D). A second try draws others."""
        draw = probe + (self.point.scalars.examination.escapes << 8)
        pairs = zip(random_like(self.packed.vectors.x, draw), diagonal, strict=True)
        return self.face.keep([leaf * jnp.sqrt(d.astype(leaf.dtype)) for leaf, d in pairs])


def _in_proportion(random: Vector, x: Vector, xx: Array) -> Vector:
    """Each entry times its variable's share of x; never 0, as a difference must step along it."""
    scale = jnp.where(xx > 0, jax.lax.rsqrt(xx), 0)
    shares = [jnp.abs(leaf) * scale + jnp.finfo(leaf.dtype).eps for leaf in x]
    return [leaf * share.astype(leaf.dtype) for leaf, share in zip(random, shares, strict=True)]


def _precondition(metric: Metric, size: Array, residual: Vector) -> Vector:
    return vectors.scale(1 / size, metric.times_diagonal(residual))


def _last_curvature(scalars: Scalars, runs: Runs, cg: CGScalars) -> Array:
    return cg.curvature - runs.random.shift(scalars)


def _is_proven(scalars: Scalars, scaling: Scaling, runs: Runs) -> Array:
    """By an earlier search. An f that is vanishing never falls by less than its noise."""
    vanished = scalars.precision.eps**1.5 * jnp.abs(scalars.monitor.start_fun)
    level = scaling.level * scalars.line.unit + jnp.where(runs.has_collapsed, vanished, 0)
    return is_known_convex(scalars, level)


def _needs_proof(scalars: Scalars, scaling: Scaling, runs: Runs, cg: CGScalars) -> Array:
    """Whether this examination may end in success, and has yet to search for negative curvature."""
    is_last = scalars.examination.stalls >= MAX_STALLS - 1
    wanted = (runs.gain <= scaling.level) | is_last | runs.has_collapsed
    wanted &= ~_is_proven(scalars, scaling, runs)
    return wanted & (_last_curvature(scalars, runs, cg) > -CLEAR * scalars.precision.eps)


def _hidden_gain(scalars: Scalars, scaling: Scaling, runs: Runs) -> Array:
    """The most that f could still fall along the Newton run's residual."""
    return worst_gain(jnp.sqrt(runs.rz) * jnp.sqrt(scaling.size), scaling.typical, scalars)
