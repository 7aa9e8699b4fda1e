"""The local solve of one hop, which goes on only while what is left to gain can matter.

It is the solver's own iteration without the test of a minimum. Most hops end far above every
minimum of interest, and need only a few digits to show that.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._constrained import watch as rounds
from scg_jax._core import flattening, vectors
from scg_jax._core.packing import Packed
from scg_jax._core.reduce import total
from scg_jax._core.status import Status
from scg_jax._methods.spectral import SCG
from scg_jax._solver.curvature import factor, metric
from scg_jax._solver.curvature.plan import CurvaturePlan, plan_for
from scg_jax._solver.iterate import NEVER, Due, PackedIterate, Scalars, as_int32
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.stopping import noise
from scg_jax._task.task import Task

# The most that the last steps may have gained, as a share of the height above what matters. It is
# small because a solve slows down beside each saddle.
SETTLED = 1e-3
SETTLED_AT_KNOWN = 0.03  # the same, of the least difference that counts
RECENT = 3  # steps
VALUE_ROUNDINGS = 32  # between two values of one minimum
# A hop is too short for a diagonal to be learned, and this takes half the evaluations of plain CG.
FOR_MANY_VARIABLES = SCG(memory=6, rho=1e-4, sigma=0.9)


class Levels(NamedTuple):
    """The values of f against which a hop is judged."""

    bar: Array  # above it, a minimum is neither moved to nor kept
    record: Array
    resolution: Array  # the least difference that counts, however small f is


class Watch(NamedTuple):
    levels: Levels
    gains: tuple[Array, ...]  # of the last searches, the latest first
    curvature: Array  # along the last step, in the solver's metric
    is_settled: Array
    is_over: Array


class Outcome(NamedTuple):
    fun: Array
    x: Array  # this and the next are flat
    gradient: Array
    is_minimum: Array
    noise: Array  # in `fun`
    fall: Array


def task_for_hops(task: Task) -> Task:
    """Under constraints the rounds need their examinations, so those solves keep their plan."""
    method, plan, gtol = task.method, task.plan, None
    if not isinstance(method, SCG):
        method, plan = SCG(), plan_for(task.variables, SCG(), preconditioned=False)
    if task.penalty is None:
        if not plan.damps:
            has_factor = plan.learns and not plan.windows
            plan = CurvaturePlan(plan.learns, False, has_factor, windows=False, factor_from=1)
            method = FOR_MANY_VARIABLES if method == SCG() and not has_factor else method
        never = as_int32(NEVER)
        plan, gtol = dataclasses.replace(plan, first=never, period=never), np.float64(0)
    return dataclasses.replace(
        task,
        limits=task.limits._replace(gtol=gtol),
        method=method,
        rule=None,
        plan=plan,
        progress=False,
        history=False,
        history_length=None,
    )


def begin(task: Task, x: Array, steps: Array) -> PackedIterate:
    """The first iterate at a flat x, in the metric that the sizes of the moves suggest."""
    start = flattening.unflatten(x, task.variables)
    packed = dataclasses.replace(task, start=start).first_iterate()
    if task.penalty is not None:
        return packed
    point = packed.open()
    scalars, learned, longest = point.scalars, point.learned, jnp.max(steps)
    if learned is not None:
        shares = flattening.unflatten_sizes((steps / longest) ** 2, start)
        entries = metric.stored(shares, scalars.precision)
        matrix = learned.factor and factor.from_diagonal(entries, start, x.dtype)
        point = point._replace(learned=learned._replace(diagonal=entries, factor=matrix))
    size = jnp.maximum(point.metric.largest(point.x, x.dtype), longest)
    scalars = dataclasses.replace(
        scalars,
        monitor=scalars.monitor._replace(size=size),
        learning=scalars.learning._replace(rescale_at=as_int32(NEVER)),
    )
    return PackedIterate.of(point._replace(scalars=scalars))


def first_watch(levels: Levels) -> Watch:
    zero = jnp.zeros_like(levels.bar)
    return Watch(levels, (zero + jnp.inf,) * RECENT, zero, zero > 0, zero > 0)


def watch(before: PackedIterate, after: PackedIterate, packed: Packed[Watch]) -> Packed[Watch]:
    """Take in the search that has ended between the two, if one has."""
    old, duals = before.scalars.open(), after.vectors.outer
    line = _promised(old), old.line.dd, old.line.unit
    constrained = None
    if duals is not None:
        real = after.vectors.aux[-1]
        constrained = real.fun, rounds.gaps_of(real.rows, duals, duals.scales).gain
    now = after.scalars.open()
    has_changed = (now.nfev != old.nfev) | (now.status != old.status)
    return after.scalars.derive(
        _judge, packed, line, constrained, replaces=packed, when=has_changed
    )


def _judge(
    scalars: Scalars, watch: Watch, line: tuple[Array, ...], constrained: tuple[Array, Array] | None
) -> Watch:
    (promised, dd, unit), step, levels = line, scalars.step, watch.levels
    accepted = step.phase == Phase.ACCEPTED
    gain = jnp.where(accepted, step.gain(unit), promised)
    gains = vectors.select(step.phase == Phase.STARTED, watch.gains, (gain, *watch.gains[:-1]))
    curvature = jnp.where(accepted, step.sy * unit / step.alpha / step.alpha / dd, watch.curvature)
    left, has_ended = sum(gains), scalars.status != Status.RUNNING
    if constrained is not None:  # only the rounds can tell when a minimum has been reached
        fun, gap_gain = constrained
        is_settled = left + gap_gain <= SETTLED * (fun.astype(gain.dtype) - levels.bar)
        return Watch(levels, gains, curvature, is_settled, is_settled | has_ended)
    fun = scalars.fun.astype(gain.dtype)
    # What may be a record is solved as far as rounding allows.
    distinct = jnp.minimum(_rounding(scalars) + levels.resolution, fun - levels.record)
    finest = scalars.precision.eps * jnp.abs(fun) + _least_gain(scalars, curvature)
    allowed = jnp.fmax(SETTLED_AT_KNOWN * distinct, finest)
    # A solve that converges fast is at the rounding floor before its last gains are small.
    is_settled = (left <= allowed) | (accepted & (_promised(scalars) <= SETTLED * finest))
    # Small steps may be the fault of what the solve has learned, so the gradient must agree.
    is_settled &= scalars.line.gg * scalars.line.unit**2 <= 2 * curvature * allowed
    is_settled |= left <= SETTLED * (fun - levels.bar)
    # One that is stuck with more than noise to gain has met an edge or a kink.
    is_stuck = (step.phase == Phase.FAILED) | (scalars.due != Due.NOTHING)
    is_settled |= is_stuck & (gains[0] <= noise.level(scalars) + levels.resolution + finest)
    is_over = is_settled | has_ended | (scalars.due != Due.NOTHING)
    return Watch(levels, gains, curvature, is_settled, is_over)


def _promised(scalars: Scalars) -> Array:
    """What the next search expects to gain."""
    return -scalars.line.guess * scalars.line.slope * scalars.line.unit / 2


def _rounding(scalars: Scalars) -> Array:
    precision = scalars.precision
    return precision.roundings(VALUE_ROUNDINGS) * jnp.abs(scalars.fun).astype(precision.dtype)


def _least_gain(scalars: Scalars, curvature: Array) -> Array:
    """The size includes that of a move, so a solve that is heading for x = 0 ends too."""
    size = scalars.monitor.size
    return noise.least_gain(scalars, jnp.abs(curvature) * size * size)


def noise_in(scalars: Scalars, xhx: Array) -> Array:
    """How far two values of one minimum may differ, given the sum of H_ii x_i^2."""
    return _rounding(scalars) + noise.from_xhx(scalars, xhx) + scalars.monitor.measured_noise / 8


def _flat_gradient(packed: PackedIterate) -> Array:
    """That of the user's objective."""
    point, dtype = packed.open(), packed.scalars.dtype
    if point.outer is not None:
        return flattening.flatten(optax.tree.conj(point.aux[-1].jac), dtype)
    return point.scalars.line.unit * flattening.flatten(point.gradient, dtype)


def outcome(packed: PackedIterate, watch: Watch) -> Outcome:
    point = packed.open().evaluated()
    scalars, dtype = point.scalars, packed.scalars.dtype
    fun, curvature = point.users_fun.astype(dtype), jnp.abs(watch.curvature)
    fall = jnp.abs(scalars.monitor.start_fun - scalars.fun.astype(dtype))
    is_minimum = watch.is_settled | (scalars.status == Status.CONVERGED)
    if point.outer is not None:
        is_feasible = point.outer.standing(point.aux[-1].rows, scalars.precision.eps).is_feasible
        fun = jnp.where(is_minimum | is_feasible, fun, jnp.inf)
    is_finite = jnp.isfinite(fun) & (scalars.status != Status.NONFINITE)
    xhx = curvature * point.metric.of_steps(point.x, point.x, dtype)
    level = noise_in(scalars, xhx) + VALUE_ROUNDINGS * _least_gain(scalars, curvature)
    if point.outer is not None:  # f is off by what it would cost to meet the constraints exactly
        rows = point.aux[-1].rows
        level += 2 * total(jnp.abs(rows.multipliers * rows.gap))
    return Outcome(
        fun=jnp.where(is_finite, fun, jnp.inf),
        x=flattening.flatten(point.x, dtype),
        gradient=_flat_gradient(packed),
        is_minimum=is_minimum & is_finite & (scalars.status != Status.UNBOUNDED),
        noise=jnp.where(level < jnp.inf, level, 0),
        fall=fall,
    )
