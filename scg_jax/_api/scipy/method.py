"""A `method=` for `scipy.optimize.minimize`."""

import contextlib
import dataclasses
import inspect
import math
import multiprocessing
import numbers
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from scg_jax._api.scipy import constrained, host_loop
from scg_jax._api.scipy.differences import Differences
from scg_jax._api.scipy.host_loop import HostIterate
from scg_jax._api.scipy.host_objective import HostObjective
from scg_jax._core.placement import allows_transfers
from scg_jax._core.status import Status
from scg_jax._core.warn import warn_caller
from scg_jax._inputs import bounds as box
from scg_jax._inputs.layout import ONE_ARRAY
from scg_jax._methods.base import Method
from scg_jax._methods.registry import MethodLike, resolve_method, split_preconditioner
from scg_jax._methods.spectral import SCG
from scg_jax._solver.region import Box, Region
from scg_jax._task.intake import call_for
from scg_jax._task.options import check_limits

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_PRECISION_LOSS = (2, "Desired error not necessarily achieved due to precision loss.")
_UNPROVEN = (2, "Rounding in f hides a gradient of size gtol. Pass jac, or raise gtol.")
_ENDINGS = {
    Status.CONVERGED: (0, "Optimization terminated successfully."),
    Status.MAX_ITER: (1, "Maximum number of iterations has been exceeded."),
    Status.MAX_EVALS: (1, "Maximum number of function evaluations has been exceeded."),
    Status.LINE_SEARCH_FAILED: _PRECISION_LOSS,
    Status.PRECISION_LIMIT: _PRECISION_LOSS,
    Status.UNBOUNDED: (2, Status.UNBOUNDED.message),
    Status.NONFINITE: (3, "NaN result encountered."),
    Status.INFEASIBLE: (4, Status.INFEASIBLE.message),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


@allows_transfers
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    method: MethodLike = "scg",
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = np.inf,
    maxiter: float | None = None,
    maxfun: float | None = None,
    maxcor: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    disp: bool = False,
    return_all: bool = False,
    **unknown: Any,
) -> "OptimizeResult":
    """Use as `scipy.optimize.minimize(fun, x0, method=scg_jax.scipy_method)`, in place of "CG".

    It takes the options of "CG", `maxfun` and `maxcor` of "L-BFGS-B", and `method`, which is as for
    `scg_jax.minimize`. Without `jac`, a function that returns a JAX array is differentiated by
    JAX, and any other by differences. The same goes for each of the `constraints`.

    Example:
        >>> import scg_jax
        >>> from scipy.optimize import minimize, rosen
        >>> found = minimize(rosen, [0, 0], method=scg_jax.scipy_method)
        >>> print(found.success, found.x.round(3))
        True [1. 1.]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow, and seldom needed

    from scg_jax._api.scipy.inverse_hessian import lazy_inverse_hessian

    _check_unused(hess, hessp, unknown)
    if constraints and norm != np.inf:
        raise ValueError(f"Under constraints gtol is for the largest entry, but norm is {norm}.")
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. For complex variables, use scg_jax.minimize.")
    x0 = np.array(x0, np.float64).ravel()
    lower, upper = _limits(bounds, x0.size)
    region = Region() if bounds is None else Box([lower], [upper])
    x0 = np.clip(x0, lower, upper)
    gtol = next(value for value in (gtol, tol, 1e-5) if value is not None)
    limits = check_limits(gtol, 200 * x0.size if maxiter is None else _rounded_up(maxiter))
    if norm != np.inf:  # the solver knows only the max-norm, so the test is made here instead
        limits = limits._replace(gtol=np.float64(0))
    if not (maxfun is None or (isinstance(maxfun, numbers.Real) and maxfun >= 0)):
        raise ValueError(f"maxfun must be a number >= 0, got {maxfun!r}.")
    chosen = _with_memory(_with_constants(resolve_method(method), c1, c2), maxcor)
    report = _reporter(callback)
    if split_preconditioner(chosen)[1] is not None:
        raise ValueError("scipy_method takes no preconditioner. Use scg_jax.minimize.")

    path: list[np.ndarray] = []

    def review(visit: HostIterate, is_new: bool) -> Status:
        if is_new and return_all:
            path.append(visit.x.copy())
        if is_new and visit.nit > 0 and not report(visit):
            return Status.STOPPED
        if norm != np.inf and np.isfinite(visit.fun):
            projected = np.clip(visit.jac, visit.x - upper, visit.x - lower)
            if np.linalg.norm(projected, norm) <= gtol:
                return Status.CONVERGED
        is_spent = maxfun is not None and objective.nfev > maxfun
        return Status.MAX_EVALS if is_spent and visit.status == Status.RUNNING else visit.status

    with _mapper(workers) as mapper:
        differences = Differences(eps, finite_diff_rel_step, mapper, lower, upper, gtol)
        objective = HostObjective(fun, jac, args, x0, differences, call_for(chosen))
        if constraints:
            options = {"method": chosen, "gtol": gtol, "maxiter": limits.maxiter}
            options["bounds"] = None if bounds is None else (lower, upper)
            end, found = constrained.solve(
                objective, x0, args, constraints, differences, review, **options
            )
        else:
            end = host_loop.solve(objective, x0, chosen, limits, region, review)

    unproven = end.status == Status.CONVERGED and objective.jac_error > gtol
    code, message = _UNPROVEN if unproven else _ENDINGS[end.status]
    result = OptimizeResult(end._asdict(), nfev=objective.nfev, njev=objective.njev)
    result.update(status=code, success=code == 0, message=message)
    if objective.by_differences:  # none can be taken in a variable that the bounds fix
        result.jac = np.where(lower == upper, np.nan, end.jac)
    differences.map = _one_by_one  # any pool has closed
    if constraints:
        result.update(multipliers=found.multipliers, maxcv=float(found.violation))
        result.message = found.message if end.status == Status.INFEASIBLE else message
    else:
        result.hess_inv = lazy_inverse_hessian(objective, end, code == 0, (lower, upper), gtol)
    if return_all:
        result.allvecs = path
    if disp:
        print(result)
        if code:
            warn_caller(message, OptimizeWarning)
    return result


# scipy.optimize.shgo takes its local method for a string, unless this says that it is not.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _check_unused(hess: Any, hessp: Any, unknown: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    if hess is not None or hessp is not None:
        warn_caller("scipy_method does not use hess or hessp.", RuntimeWarning)
    if unknown:
        warn_caller(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)


def _rounded_up(count: Any) -> Any:
    return (
        math.ceil(count) if isinstance(count, float | np.floating) and 0 < count < np.inf else count
    )


def _limits(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """From a `Bounds`, or from a (low, high) for each variable."""
    if hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    else:
        pairs = [(None, None)] if bounds is None else list(bounds)
        sides = (
            [np.asarray(low).item() for low, _ in pairs],
            [np.asarray(high).item() for _, high in pairs],
        )
    lower, upper = (np.ravel(side) for side in box.from_scipy(*sides))
    if not {lower.size, upper.size} <= {1, size}:
        raise ValueError(f"bounds has {lower.size} entries, but x0 has {size}.")
    box.match((lower, upper), ONE_ARRAY, [lower])
    return np.broadcast_to(lower, size), np.broadcast_to(upper, size)


def _with_constants(method: Any, c1: float | None, c2: float | None) -> Method:
    """If only one is given, the other is that of SciPy's CG, which the caller chose it beside."""
    if c1 is None and c2 is None:
        return method
    rho, sigma = 1e-4 if c1 is None else c1, 0.4 if c2 is None else c2
    if not 0 < rho < sigma < 1:
        raise ValueError(f"'c1' and 'c2' must satisfy 0 < c1 < c2 < 1, got {rho} and {sigma}.")
    return dataclasses.replace(method, rho=rho, sigma=sigma)


def _with_memory(method: Method, maxcor: Any) -> Method:
    if maxcor is None:
        return method
    if not isinstance(method, SCG):
        warn_caller('maxcor is ignored, as only the method "scg" has a memory.', RuntimeWarning)
        return method
    if isinstance(maxcor, bool) or not (isinstance(maxcor, int | np.integer) and maxcor >= 0):
        raise ValueError(f"maxcor must be an integer >= 0, got {maxcor!r}.")
    return dataclasses.replace(method, memory=int(maxcor))


def _reporter(callback: Callable[..., Any] | None) -> Callable[[HostIterate], bool]:
    """A function that calls back in the form that the callback asks for, and says if to go on."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return lambda visit: True
    wants_result = False
    with contextlib.suppress(ValueError):  # some built-in functions have no signature
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def report(visit: HostIterate) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=visit.x.copy(), fun=visit.fun))
            else:
                callback(visit.x.copy())
        except StopIteration:
            return False
        return True

    return report


def _one_by_one(function: Callable[..., Any], points: Any) -> list[Any]:
    return [function(point) for point in points]


@contextlib.contextmanager
def _mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if callable(workers):
        yield workers
    elif workers in (None, 1):
        yield _one_by_one
    else:  # forking a process that holds JAX's threads can deadlock
        with multiprocessing.get_context("spawn").Pool(None if workers == -1 else workers) as pool:
            yield pool.map
