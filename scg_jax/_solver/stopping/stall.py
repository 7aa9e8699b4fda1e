"""Notices when iterations have stopped getting anywhere."""

import jax.numpy as jnp
from jax import Array

from scg_jax._solver.iterate import Due, Scalars, StallMonitor, first_true
from scg_jax._solver.search import line_search
from scg_jax._solver.search.line_search import Phase, Search
from scg_jax._solver.stopping import noise
from scg_jax._solver.stopping.termination import Termination

PATIENCE = 6  # iterations without a record before an examination
PATIENCE_SHARE = 1 / 16  # of all iterations so far, on top of those
LONG_STEP_WEIGHT = 0.02  # CG can rightly go many long steps between records
GRADIENT_RECORD = 0.7  # of |g|


def observe(old: Scalars, new: Scalars, search: Search, termination: Termination) -> StallMonitor:
    """Update the records after a search."""
    monitor, line = old.monitor, old.line
    fun, level = new.fun.astype(new.precision.dtype), noise.level(old)
    failed, accepted = search.phase == Phase.FAILED, search.phase == Phase.ACCEPTED
    root_n = old.precision.size**0.5
    length = jnp.where(search.alpha > 0, search.alpha * jnp.sqrt(line.dd), 0)

    norm = jnp.sqrt(new.line.gg) * new.line.unit
    lower_fun = fun < monitor.record_fun - level
    record = lower_fun | (norm < GRADIENT_RECORD * monitor.record_norm)
    patience = PATIENCE + PATIENCE_SHARE * old.nit.astype(fun.dtype)
    patience *= termination.patience
    gain = -search.alpha * line.slope * line.unit
    small = is_negligible(old, length / root_n, gain)
    increase = jnp.where(accepted, jnp.where(small, 1.0, LONG_STEP_WEIGHT) / patience, 0)
    # A failure along -g leaves nothing else to try; any other is followed by a restart.
    increase += jnp.where(failed, jnp.where(line.since_restart == 0, 1.0, 0.5), 0)

    jump = line_search.unexplained_jump(search) * line.unit
    measured = jnp.where(fun < monitor.record_fun - 100 * level, 0, monitor.measured_noise)
    monitor = monitor._replace(
        start_fun=jnp.where(monitor.start_fun == jnp.inf, fun, monitor.start_fun),
        measured_noise=jnp.maximum(measured, jnp.where(failed, noise.from_jump(jump, old), 0)),
        size=monitor.size + length,
        record_fun=jnp.where(lower_fun, fun, monitor.record_fun),
        record_norm=jnp.where(record, norm, monitor.record_norm),
        stagnation=jnp.where(record, 0, monitor.stagnation + increase),
    )
    if not termination.tests_curvature:
        return monitor
    return monitor._replace(took_first_trial=accepted & (search.trials == 1))


def what_is_due(old: Scalars, new: Scalars, termination: Termination) -> Array:
    stalled = (jnp.floor(new.monitor.stagnation) > old.monitor.stagnation) | (new.line.gg == 0)
    measure = new.nit >= new.learning.measure_at
    return first_true(
        [
            (stalled | termination.has_stalled(new), Due.STALLED),
            (measure | termination.wants_examination(new), Due.MEASURE),
            (new.nit >= new.learning.rescale_at, Due.RESCALE),
        ],
        Due.NOTHING,
    )


def is_negligible(scalars: Scalars, length: Array, gain: Array) -> Array:
    """Whether a step of this length, which lowers f by about `gain`, is within rounding.

    Where x is near 0, the rounding that matters is that of the data which x is added to, and f
    shows its size. A constant added to f would mimic that, hence the cap on the length.
    """
    precision, size = scalars.precision, scalars.monitor.size
    relative = precision.roundings(noise.STEP_ROUNDINGS)
    least_gain = relative**2 / precision.roundings(noise.ROUNDINGS) * noise.level(scalars)
    cap = precision.eps**0.5 * jnp.maximum(jnp.maximum(scalars.monitor.start_size, size), 1)
    return (length <= relative * size) | ((gain <= least_gain) & (length <= cap))
