"""The modified Wolfe line search, as a function of scalars that judges one trial at a time.

A step s = alpha d is accepted if f+ <= f + rho g's and (g+ + min(t, 0) s)'d >= sigma g'd.

A search always ends with the evaluation of the point to move to. If it fails, it evaluates its best
trial or x again, so the loop never has to keep a spare gradient. The first evaluation of a solve is
a search that does nothing but that, with alpha = 0. From a modelled x, which may lie where f is
not even finite, a step of 0 goes back to the last point that was evaluated.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core.vectors import select
from scg_jax._methods.base import Method
from scg_jax._solver.iterate import Scalars, SearchLine, first_true
from scg_jax._solver.region import Region, Slopes
from scg_jax._solver.search import modelled
from scg_jax._solver.search.interpolation import between_slopes
from scg_jax._solver.search.modelled import ModelledStep
from scg_jax._solver.stopping import noise

MAX_TRIALS = 50
NARROWEST = 1e-4  # relative width of a bracket at which a safeguarded search gives up
GROWTH = 5.0  # the cap on the first extrapolation; later ones reach further
MARGIN = 0.1  # keeps trials off the ends of the bracket
TRIALS_BEFORE_BISECTION = 6


class Phase(enum.IntEnum):
    """How a search ended, or a negative number while it goes on.

    -FAILED, for example, means that one more evaluation is due, after which the phase is FAILED.
    """

    SEARCHING = -9
    IDLE = 0  # a lane of a batch that has nothing to do
    ACCEPTED = 1
    STARTED = 2  # x was evaluated afresh, and no step was taken
    FAILED = 3
    UNBOUNDED = 4
    OUT_OF_EVALUATIONS = 5


class Sample(NamedTuple):
    alpha: Array
    change: Array  # in f
    slope: Array


class Search(NamedTuple):
    phase: Array
    alpha: Array  # the next trial; at the end, the step to take
    slopes: Slopes  # at the last trial
    trials: Array
    low: Sample  # passes the decrease condition, but still slopes down too steeply
    high: Sample  # fails it; at infinity until a trial does
    model_step: ModelledStep | None  # if steps may be modelled

    @property
    def active(self) -> Array:
        return self.phase < 0

    @property
    def ratio(self) -> Array | None:
        return None if self.model_step is None else self.model_step.ratio

    def curvature(self, line: SearchLine) -> Array:
        """Along the step that the search ended with."""
        old_slope, new_slope = self.slopes.over_step(line.slope)
        return (new_slope - old_slope) / (self.alpha * line.dd)


def begin(scalars: Scalars, region: Region, alpha: Array) -> Search:
    at_x = scalars.needs_evaluation
    if scalars.modelling is not None:  # a modelled x may be invalid: try it by a tiny step
        alpha = jnp.where(at_x, jnp.finfo(alpha.dtype).tiny ** 0.9, alpha)
        at_x &= ~scalars.modelled
    phase = first_true([(at_x, -Phase.STARTED)], Phase.SEARCHING)
    zero = jnp.zeros_like(alpha)
    return Search(
        phase=phase,
        alpha=jnp.where(phase == Phase.SEARCHING, jnp.minimum(alpha, _longest_step(scalars)), 0),
        slopes=region.no_slopes(zero, scalars.modelling is not None),
        trials=jnp.zeros((), jnp.int32),
        low=Sample(zero, zero, scalars.line.slope),
        high=Sample(zero + jnp.inf, zero + jnp.inf, zero + jnp.inf),
        model_step=modelled.no_modelled_step(scalars),
    )


def final_mu(search: Search, scalars: Scalars, method: Method, value: Array) -> Array:
    if search.model_step is not None:
        return search.model_step.mu
    change = noise.change_to(value, scalars)
    return _change_and_mu(scalars, method, search.alpha, change, search.slopes)[1]


def _change_and_mu(
    scalars: Scalars, method: Method, alpha: Array, change: Array, slopes: Slopes
) -> tuple[Array, Array]:
    """The change in f over a step, as far as the method believes it, and the paper's mu."""
    old_slope, new_slope = slopes.over_step(scalars.line.slope)
    from_slopes = 0.5 * alpha * (old_slope + new_slope)
    if method.traits.safeguarded:
        change = noise.believed(change, from_slopes, scalars)
    return change, 2 * (from_slopes - change)


def judge(
    search: Search,
    scalars: Scalars,
    method: Method,
    value: Array,
    slopes: Slopes,
    last_evaluation: Array | bool,
) -> Search:
    """Take in the trial at `search.alpha`. If the search goes on, `with_next_step` must follow."""
    alpha, old_slope, slope = search.alpha, scalars.line.slope, slopes.end
    searching = search.phase == Phase.SEARCHING
    trial = Sample(alpha, noise.change_to(value, scalars), slope)
    change, mu = _change_and_mu(scalars, method, alpha, trial.change, slopes)
    decreases = _is_finite(trial) & (change <= method.rho * alpha * slopes.promised(old_slope))
    if method.traits.safeguarded:  # beside a pole the noise may seem to explain any rise
        monitor = scalars.monitor
        decreases &= (value.astype(change.dtype) <= monitor.start_fun) | (
            monitor.record_fun >= monitor.start_fun
        )
    if method.traits.strong_wolfe:  # a step that climbs too steeply is too long as well
        decreases &= slope <= -method.sigma * old_slope
    correction = method.traits.negative_mu_weight * jnp.minimum(mu, 0)
    accepted = decreases & (alpha * (slope - method.sigma * old_slope) + correction >= 0)
    if scalars.damping is not None:
        # A damped step is short on purpose. One whose slope is noise leaves nothing to search for.
        is_idle = noise.is_slope_noise(scalars, old_slope) & _is_finite(trial)
        is_idle &= trial.change * scalars.line.unit <= noise.level(scalars)
        accepted |= (alpha == 1) & ((decreases & scalars.damping.is_fresh) | is_idle)
    model_step = None
    if search.model_step is not None:
        wanted = searching & _is_finite(trial) & ~scalars.needs_evaluation
        model_step = modelled.try_step(scalars, alpha, value, mu, slopes, wanted)
        accepted = (accepted & wanted) | (model_step.ratio != 1)

    low = select(searching & decreases, trial, search.low)
    high = select(searching & ~decreases, trial, search.high)
    narrowest = max(4 * scalars.precision.eps, NARROWEST if method.traits.safeguarded else 0)
    exhausted = (high.alpha - low.alpha <= narrowest * low.alpha) | (
        search.trials >= MAX_TRIALS - 1
    )
    if method.traits.safeguarded:
        exhausted |= _is_below_rounding(scalars, low, high)
    doubted = modelled.is_doubted(scalars, search.trials + 1, low.alpha > 0, exhausted)
    is_no_worse = _is_finite(trial) & modelled.is_no_worse(value, scalars)
    overflowed = (high.change < 0) & (jnp.minimum(high.change, high.slope) == -jnp.inf)
    phase = first_true(
        [
            (~searching, -search.phase),
            (accepted, Phase.ACCEPTED),
            ((low.alpha >= _longest_step(scalars)) | (exhausted & overflowed), -Phase.UNBOUNDED),
            (doubted & is_no_worse, Phase.STARTED),
            (doubted, -Phase.STARTED),
            (exhausted, -Phase.FAILED),
            (last_evaluation, -Phase.OUT_OF_EVALUATIONS),
        ],
        Phase.SEARCHING,
    )

    if model_step is not None:
        alpha, slopes = select(
            model_step.ratio != 1, (model_step.ratio * alpha, slopes.levelled()), (alpha, slopes)
        )
    return Search(phase, alpha, slopes, search.trials + 1, low, high, model_step)


def with_next_step(old: Search, new: Search, scalars: Scalars, method: Method) -> Search:
    """Most searches end at their first trial, and are spared this interpolation."""
    proposal = jnp.minimum(_next_trial(old, new, scalars, method), _longest_step(scalars))
    # The paper's method takes no step that fails the conditions, so for it x stays the best.
    best = _best_step(new.low, new.high) if method.traits.safeguarded else 0
    best = jnp.where(new.phase == -Phase.STARTED, 0, best)
    return new._replace(alpha=jnp.where(new.phase == Phase.SEARCHING, proposal, best))


def unexplained_jump(search: Search) -> Array:
    """How far f jumps across the last bracket while its slope carries on as before, or 0."""
    low, high = search.low, search.high
    jump = high.change - low.change
    carries_on = jnp.abs(high.slope - low.slope) <= -0.5 * low.slope
    return jnp.where(carries_on & (jump > -300 * (high.alpha - low.alpha) * low.slope), jump, 0)


def _is_finite(sample: Sample) -> Array:
    # A gradient with a NaN or an infinity anywhere has no finite slope.
    return jnp.isfinite(sample.change) & jnp.isfinite(sample.slope)


def _is_below_rounding(scalars: Scalars, low: Sample, high: Sample) -> Array:
    """Whether `low` is too short to move x at all, and `high` moves it by next to nothing."""
    line = scalars.line
    unmoved = (low.change == 0) & (low.slope == line.slope) & (high.alpha <= 8 * low.alpha)
    return unmoved & (
        high.alpha * jnp.sqrt(line.dd) <= 8 * scalars.precision.eps * scalars.monitor.size
    )


def _best_step(low: Sample, high: Sample) -> Array:
    high_is_best = _is_finite(high) & (high.change < jnp.minimum(low.change, 0))
    return jnp.where(high_is_best, high.alpha, jnp.where(low.change < 0, low.alpha, 0))


def _next_trial(old: Search, new: Search, scalars: Scalars, method: Method) -> Array:
    low, high = new.low, new.high
    bracketed = high.alpha < jnp.inf
    near, far = select(bracketed, (low, high), (old.low, low))
    width, change = far.alpha - near.alpha, far.change - near.change
    if method.traits.safeguarded:
        change = noise.believed(change, 0.5 * width * (near.slope + far.slope), scalars)
    modelled = near.alpha + width * between_slopes(near.slope, change / width, far.slope)

    # With no bound on one side, the answer may be any number of decades away.
    reach = GROWTH * (old.trials + 1).astype(width.dtype) ** 4
    least, most, blind = select(
        bracketed,
        select(
            low.alpha == 0,
            (width / reach**3, (1 - MARGIN) * width, width / reach),
            (low.alpha + MARGIN * width, high.alpha - MARGIN * width, low.alpha + 0.5 * width),
        ),
        ((1 + MARGIN) * low.alpha, reach * low.alpha, reach * low.alpha),
    )
    proposal = jnp.where(modelled > low.alpha, jnp.clip(modelled, least, most), blind)

    # Interpolation is slow across decades, and if it has not settled matters soon it is being
    # misled, as at a kink. Halve the bracket on a logarithmic scale instead.
    bisect = (high.alpha > 100 * low.alpha) | (old.trials >= TRIALS_BEFORE_BISECTION)
    middle = low.alpha * jnp.sqrt(high.alpha / low.alpha)
    return jnp.where(bisect & (middle < high.alpha), middle, proposal)


def _longest_step(scalars: Scalars) -> Array:
    """An objective that still falls steeply after a step this long is taken to be unbounded."""
    precision = scalars.precision
    return jnp.minimum(precision.huge**0.7 / jnp.sqrt(scalars.line.dd), precision.huge / 4)
