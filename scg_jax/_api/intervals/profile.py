"""The front door for profile intervals."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special

from scg_jax._api.intervals.entries import Entries
from scg_jax._api.intervals.solves import COARSE, NOTABLE, VISIBLE, Solves
from scg_jax._api.intervals.walk import Walk
from scg_jax._api.multistart import multistart
from scg_jax._core import flattening
from scg_jax._core.placement import allows_transfers
from scg_jax._core.programs import call_compiled
from scg_jax._core.static_tree import is_traced
from scg_jax._core.status import Status
from scg_jax._core.warn import warn_caller
from scg_jax._inputs.arguments import as_args
from scg_jax._inputs.objective import Objective, trace_fun
from scg_jax._inputs.squares import SumOfSquares
from scg_jax._inputs.variables import find_variables
from scg_jax._task.result import Result
from scg_jax._task.state import contents_of
from scg_jax._task.uncertainty import checked_count
from scg_jax._tracing.call import CallContext

ROUNDINGS = 32  # in a value of f


class Curve(NamedTuple):
    """Points on the profile of one variable, in order."""

    values: np.ndarray  # of the variable
    rises: np.ndarray  # of the objective over the fit's, with all other variables fitted again
    estimate: float
    ends: tuple[float, float]


class _Ends(NamedTuple):
    lower: Any
    upper: Any


class Intervals(_Ends):
    """The pair `(lower, upper)` that `profile_intervals` returns.

    Attributes:
        lower: The lower ends, as a pytree like x.
        upper: The upper ends.
        better: None, or an x at which the objective is lower than at the fit's. Fit again from it.
        rise: How far the objective has risen at the ends.
        curves: For each free variable, by a name such as `x['rate']`, the points of its profile
            that were solved: its `values`, and the `rises` of the objective there.
    """

    better: Any = None
    rise: float = np.nan
    curves: dict[str, Curve] = {}  # noqa: RUF012


@allows_transfers
def profile_intervals(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    level: float = 0.95,
    observations: float | None = None,
    **options: Any,
) -> Intervals:
    """A confidence interval for each variable, from its profile. Not under `jit`.

    An end is where the objective has risen significantly, once all other variables have been
    fitted again. One that meets a bound is that bound, one that never closes is infinite, and one
    whose solves failed is NaN. It warns if it finds a lower point than the fit's.

    Args:
        fun: The objective that was minimised: a negative log-likelihood, or a `sum_of_squares`,
            whose noise is then estimated from its residuals.
        result: Of that fit.
        args: The fit's.
        level: The probability that an interval covers the true value.
        observations: As for `standard_errors`: it takes `fun` for a sum of that many squares.
        **options: The fit's `bounds`, `constraints` and `has_aux`, and any other option of
            `multistart`. `fixed` is the fit's unless it is given.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> poisson = lambda rate, count: rate - count * jnp.log(rate)
        >>> fit = scg_jax.minimize(poisson, 1.0, 3.0)
        >>> lower, upper = scg_jax.profile_intervals(poisson, fit, 3.0)
        >>> print(f"{lower:.2f} < {fit.x:.2f} < {upper:.2f}")
        0.75 < 3.00 < 7.78
    """
    _check(result, level, options)
    entries, args, lowest = Entries(result), as_args(args), float(result.fun)
    fit, held = entries.rows_of(result.x), entries.held(options.pop("fixed", None))
    free, limits = np.flatnonzero(~held), entries.limits(options.get("bounds"))

    def count_fitted() -> int:
        """As `standard_errors` counts them. Only a Hessian can show what is not determined."""
        if result.undetermined or options.get("constraints"):
            once = {"fixed": entries.to_fixed(held[None]), "hess_inv": True}
            again = multistart(fun, entries.to_x(fit[None]), args, **options | once)
            if (inverse := contents_of(again.state).inverse_hessian) and again.success[0]:
                return int(inverse.rank[0])
        return int(np.sum(~held & (limits[0] < fit) & (fit < limits[1])))

    variance, freedom = _variance(fun, result, args, observations, count_fitted, options)
    rise = variance * _quantile(level, freedom) ** 2 / 2
    if not 0 < rise < np.inf or result.status == Status.NONFINITE:  # as after a perfect fit
        if rise != 0:
            warn_caller(
                "profile_intervals gives NaN: the fit is not finite, or too few residuals are left "
                "to estimate the noise from. Under a robust loss, try a larger f_scale."
            )
        ends = np.where(held | (rise == 0), fit, np.nan)
        return Intervals(entries.on_device(ends), entries.on_device(ends))

    noise = ROUNDINGS * float(jnp.finfo(result.fun.dtype).eps) * (abs(lowest) + rise) / rise
    # A variable near 0 has no size of its own. One that is not determined must not be sent too far.
    may_be_flat = bool(result.undetermined)
    sizes = np.maximum(np.abs(fit), min(1, np.max(np.abs(fit)) or 1) if may_be_flat else 1)
    mended_noise = noise if noise <= COARSE else VISIBLE
    walks = [
        Walk(fit, at, sign, limit[at], sizes[at], entries.eps[at], mended_noise, may_be_flat)
        for sign, limit in zip((-1, 1), limits, strict=True)
        for at in free.tolist()
    ]
    solves = Solves((fun, args, options), entries, held, [walk.index for walk in walks])
    best, notable = (0.0, fit), max(NOTABLE, 4 * mended_noise)
    while any(walk.end is None for walk in walks):
        starts = np.stack([*(walk.start for walk in walks), fit])
        rises, rows, statuses, feasible = solves.take(starts, lowest, rise, noise)
        is_elsewhere = np.any(np.abs(rows - fit) > 2 * entries.eps**0.5 * np.abs(fit), axis=1)
        for at in np.flatnonzero(feasible & is_elsewhere):
            best = (rises[at], rows[at]) if rises[at] < best[0] else best
        for walk, *solved in zip(walks, rises, rows, statuses, strict=False):
            if walk.end is None:
                walk.take(*solved)

    found = _intervals(entries, fit, walks, rise)
    if best[0] < -notable:
        found.better = entries.on_device(best[1])
        warn_caller(
            f"profile_intervals found a lower minimum: {lowest + best[0] * rise:.8g}, where the "
            f"fit has {lowest:.8g}. The intervals are still those around the fit. Fit again from "
            "their attribute `better`; or if the fit had bounds or constraints, pass them here too."
        )
    return found


def _check(result: Any, level: Any, options: dict[str, Any]) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what minimize or least_squares returned, got {result!r}.")
    if is_traced(result.status):
        raise TypeError("profile_intervals steers its solves from Python, so call it outside jit.")
    if result.status.ndim:
        raise ValueError("result is a batch. Pick one fit, as in batch[0] or batch.best().")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(
            f"level must be a probability between 0 and 1, such as 0.95; got {level!r}."
        )
    for name in ("batched_args", "hess_inv", "checkpoint", "time_limit"):
        if options.get(name):
            raise TypeError(f"profile_intervals takes no {name}, as it makes many solves.")
    if contents_of(result.state).rows is not None and not options.get("constraints"):
        raise ValueError("The fit had constraints. Pass the same ones to profile_intervals.")


def _variance(
    fun: Any,
    result: Result,
    args: Any,
    observations: Any,
    count_fitted: Callable[[], int],
    options: dict[str, Any],
) -> tuple[float, float]:
    """The objective over this is a negative log-likelihood. Also returns its degrees of freedom."""
    scatter, start = 2 * float(result.fun), find_variables(result.x, "result.x")
    try:
        recording = trace_fun(fun, options.get("has_aux", False), args, start)[0]
    except TypeError as error:
        if "must return a real scalar" in str(error):
            error.add_note("For a fit by least_squares, pass scg_jax.sum_of_squares(residuals).")
        raise
    if isinstance(fun, SumOfSquares) and observations is None:
        observations = flattening.size(recording.shapes[2].residuals)
    if observations is None:
        return 1.0, np.inf
    fitted = count_fitted()
    if isinstance(fun, SumOfSquares) and fun.loss is not None:
        objective = Objective(CallContext(keeps_rounding=False).traced(recording), None, False)
        inputs = objective, start.variables, np.int32(fitted)
        scatter = float(call_compiled(Objective.scatter, *inputs))
    freedom = float(checked_count(observations, ())) - fitted
    return (scatter / freedom if freedom > 0 else np.nan), freedom


def _quantile(level: float, freedom: float) -> float:
    """Student's, or with infinite freedom the normal distribution's."""
    tail = (1 - level) / 2
    return -float(
        scipy.special.stdtrit(freedom, tail) if freedom < np.inf else scipy.special.ndtri(tail)
    )


def _intervals(entries: Entries, fit: np.ndarray, walks: list[Walk], rise: float) -> Intervals:
    ends, names, curves = np.stack([fit, fit]), entries.names(), {}
    for down, up in zip(walks[: len(walks) // 2], walks[len(walks) // 2 :], strict=True):
        at = down.index
        ends[:, at] = down.end, up.end
        points = {point.x[at]: point.rise * rise for point in down.points + up.points}
        values, rises = np.array(sorted((points | {fit[at]: 0.0}).items())).T
        curves[names[at]] = Curve(values, rises, fit[at], tuple(ends[:, at]))
    found = Intervals(*map(entries.on_device, ends))
    found.rise, found.curves = rise, curves
    return found
