"""The front door."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Literal, Never

import jax
from jax.typing import ArrayLike

from scg_jax._batch import programs
from scg_jax._core import scipy_hints
from scg_jax._core.programs import call_compiled
from scg_jax._core.status import Status
from scg_jax._inputs.arguments import as_args
from scg_jax._methods.registry import MethodLike
from scg_jax._task.implicit_options import Implicit
from scg_jax._task.intake import as_start, build_task, call_for
from scg_jax._task.options import Options, check_options
from scg_jax._task.result import Result
from scg_jax._task.state import State
from scg_jax._task.task import Task
from scg_jax._tracing.call import Call


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: MethodLike = "scg",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike = 10_000,
    maxfev: ArrayLike | None = None,
    has_aux: bool = False,
    jac: Literal["reverse", "forward"] | Callable[..., Any] = "reverse",
    bounds: Any = None,
    stop: Callable[[State], Any] | None = None,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    history: bool | Literal["x"] = False,
    derivative: Implicit | None = None,
    **unknown: Never,
) -> Result:
    """Find a local minimum of a smooth function.

    Each call traces `fun` afresh, and compiles only if the computation is a new one. So there is
    no need for `jit`, though it works under `jit`, `vmap`, `scan` and `grad`. Numerical trouble
    never raises: it is reported in the result's `status`.

    Args:
        fun: `fun(x, *args)`, written with JAX, returning a real scalar.
        x0: The start: any pytree of real or complex numbers. A `State` resumes that solve.
        args: Further arguments of `fun`. Anything but a tuple is taken as one argument.
        method: A name such as "scg" or "prp+", an object such as `SCG(m=4)`, or a rule for beta.
        gtol: Succeed when max|gradient| <= gtol. None finds a minimum as nearly as the
            objective's precision allows, whatever the units of x and f.
        maxiter: The most iterations, counted from the original start.
        maxfev: The most evaluations, counted from the original start. Never exceeded.
        has_aux: Whether `fun` returns `(value, aux)`.
        jac: "reverse" or "forward" mode autodiff, or a function `jac(x, *args)`.
        bounds: `(lower, upper)`, each None, a number or a pytree like x0, or SciPy's `Bounds`.
            `fun` is never called outside them, and `gtol` is then for the projected gradient.
        stop: `stop(state)`, written with JAX, is asked after each iteration; True ends the solve.
        callback: `callback(state)`, any Python function, is called after each iteration.
        progress: Whether to show a progress bar.
        history: True records scalars for each iteration, and "x" the iterates as well.
        derivative: Settings for the derivatives of the result, such as `Implicit(rtol=1e-6)`.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> result = scg_jax.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(3))
        >>> print(result.success, result.x.round(4))
        True [2. 2. 2.]
    """
    _refuse(unknown)
    options = check_options(
        fun,
        method,
        gtol,
        maxiter,
        maxfev,
        has_aux,
        jac,
        bounds,
        stop,
        callback,
        progress,
        history,
        derivative,
    )
    return _run(_solve, options, x0, args)


def _solve(task: Task, call: Call) -> Result:
    watched = task.stop or task.callback or task.progress or task.history
    has_gtol = task.limits.gtol is not None and task.method.traits.safeguarded
    if watched or isinstance(task.start, State) or not (has_gtol and call.is_plain):
        return call_compiled(programs.solve, task, owners=call.owners)
    # Most of the program is for examinations, and is not compiled until a solve comes to one.
    result = call_compiled(Task.run_until_examination, task)
    if jax.device_get(result.status) != Status.RUNNING:
        return result
    return call_compiled(Task.carry_on, dataclasses.replace(task, start=result.state))


class Solver:
    """`minimize`, one iteration at a time. It takes the same options.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> solver = scg_jax.Solver(lambda x: jnp.sum(jnp.cosh(x - 2)), gtol=1e-4)
        >>> state = solver.init(jnp.zeros(3))
        >>> while state.status == scg_jax.Status.RUNNING:
        ...     state = solver.step(state)
        >>> print(state.x.round(3))
        [2. 2. 2.]
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        self._options = options_from_keywords(fun, options)

    def init(self, x0: Any, args: Any = ()) -> State:
        """Evaluate the start. Given a `State`, reopen it under this solver's options."""
        return _run(_init, self._options, x0, args).state

    def step(self, state: State, args: Any = ()) -> State:
        """Take one iteration. A finished state is returned as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must be a State from init or step, got {type(state).__name__}.")
        return _run(_step, self._options, state, args).state


def options_from_keywords(fun: Callable[..., Any], keywords: dict[str, Any]) -> Options:
    """Check options given as keywords, with the defaults of `minimize`."""
    defaults = minimize.__kwdefaults__ or {}
    _refuse([name for name in keywords if name not in defaults])
    return check_options(fun, **(defaults | keywords))


def _refuse(unknown: Iterable[str]) -> None:
    for name in unknown:
        known = ", ".join(minimize.__kwdefaults__ or {})
        raise TypeError(
            f"Unknown option {name!r}.{scipy_hints.for_option(name)} The options are {known}."
        )


def _run(solve: Callable[[Task, Call], Result], options: Options, x0: Any, args: Any) -> Result:
    call = call_for(options.method)
    task, form = build_task(options, as_start(x0), as_args(args), call)
    result = call.finish(solve(task, call), is_watched=bool(task.callback or task.progress))
    return Result(result.success, form.dress(result.state))


def _init(task: Task, call: Call) -> Result:
    return call_compiled(programs.init, task, owners=call.owners)


def _step(task: Task, call: Call) -> Result:
    return call_compiled(programs.step, task, owners=call.owners)
