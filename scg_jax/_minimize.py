"""The front door."""

from collections.abc import Callable
from typing import Any, Literal

import jax
from jax.typing import ArrayLike

from scg_jax import _programs
from scg_jax._compile import call_compiled, is_untraced
from scg_jax._implicit.options import Implicit
from scg_jax._intake import as_args, as_start, with_matched_bounds
from scg_jax._methods.registry import MethodLike
from scg_jax._options import Options, check_options
from scg_jax._result import Result
from scg_jax._state import State
from scg_jax._status import Status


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
    bounds: tuple[Any, Any] | None = None,
    stop: Callable[[State], Any] | None = None,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    history: bool | Literal["x"] = False,
    derivative: Implicit | None = None,
) -> Result:
    """Find a local minimum of a smooth function.

    The solve is compiled on the first call and reused after that, so there is no need for `jit`,
    though it works under `jit`, `vmap`, `scan` and `grad`. Numerical trouble never raises: it is
    reported in the result's `status`.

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
        bounds: `(lower, upper)`, each None, a number or a pytree like x0. `fun` is never called
            outside them, and `gtol` is then for the projected gradient.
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
    start = as_start(x0)
    if not _may_need_no_examination(options, start):
        return _call(_programs.solve, options, start, args)
    # Most of the program is for examinations, and is not compiled until a solve comes to one.
    result = _call(_programs.solve_until_examination, options, start, args)
    if jax.device_get(result.status) != Status.RUNNING:
        return result
    return _call(_programs.carry_on, options, result.state, args)


def _may_need_no_examination(options: Options, start: Any) -> bool:
    """Whether this is a plain, fresh and unwatched call, which a gtol may end at any time."""
    watched = options.stop or options.callback or options.progress or options.history
    has_gtol = options.limits.gtol is not None and options.method._safeguarded
    return has_gtol and not watched and not isinstance(start, State) and is_untraced()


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
        return _call(_programs.init, self._options, as_start(x0), args)

    def step(self, state: State, args: Any = ()) -> State:
        """Take one iteration. A finished state is returned as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must be a State from init or step, got {type(state).__name__}.")
        return _call(_programs.step, self._options, state, args)


def options_from_keywords(fun: Callable[..., Any], keywords: dict[str, Any]) -> Options:
    """Check options given as keywords, with the defaults of `minimize`."""
    defaults = minimize.__kwdefaults__ or {}
    for name in keywords.keys() - defaults.keys():
        raise TypeError(f"Unknown option {name!r}. The options are {', '.join(defaults)}.")
    return check_options(fun, **(defaults | keywords))


def _call(program: Callable[..., Any], options: Options, start: Any, args: Any) -> Any:
    output = call_compiled(program, with_matched_bounds(options, start), start, as_args(args))
    wait_for_observers(options, output)
    return output


def wait_for_observers(options: Options, output: Any) -> None:
    """Outside `jit`, the caller can read what the callback wrote as soon as the call returns."""
    if options.callback is not None or options.progress:
        jax.block_until_ready(output)
        jax.effects_barrier()
