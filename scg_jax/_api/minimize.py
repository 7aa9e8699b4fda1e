"""The front door."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, Never

import jax
import numpy as np
from jax.typing import ArrayLike

from scg_jax._api.host_inverse import HostInverse
from scg_jax._api.slices import solve_in_slices
from scg_jax._api.supervision import supervisor_for
from scg_jax._batch import solve_programs
from scg_jax._batch.schedule import Schedule
from scg_jax._core import scipy_hints
from scg_jax._core.memory import checked_under_vmap
from scg_jax._core.placement import allows_transfers, is_cpu, on_mesh_of, sharding_of
from scg_jax._core.static_tree import is_traced
from scg_jax._core.status import Status
from scg_jax._implicit import inverse_hessian
from scg_jax._inputs.arguments import as_args
from scg_jax._inputs.squares import SumOfSquares, name_nonfinite
from scg_jax._inputs.variables import Start
from scg_jax._methods.registry import MethodLike
from scg_jax._task.implicit_options import Implicit
from scg_jax._task.intake import as_start, as_unfinished, build_task, call_for
from scg_jax._task.options import Options
from scg_jax._task.result import Result, add_remark
from scg_jax._task.state import (
    InverseHessian,
    ResultStructure,
    State,
    contents_of,
    is_loaded,
    with_contents,
)
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext


@allows_transfers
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
    fixed: Any = None,
    constraints: Any = (),
    stop: Callable[[State], Any] | None = None,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    history: bool | Literal["x"] = False,
    derivative: Implicit | None = None,
    hess_inv: bool = False,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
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
        fixed: Booleans like x0, or a prefix of it: True holds a variable at its start.
        constraints: A `Constraint`, one of SciPy's, or a list of them. The start may violate them,
            and `gtol` is then for the gradient of the Lagrangian, at a feasible point.
        stop: `stop(state)`, written with JAX, is asked after each iteration; True ends the solve.
        callback: `callback(state)`, any Python function, is called after each iteration.
        progress: Whether to show a progress bar.
        history: True records scalars for each iteration, and "x" the iterates as well.
        derivative: Settings for the derivatives of the result, such as `Implicit(rtol=1e-6)`.
        hess_inv: Whether to work out `result.hess_inv`, and with it `result.standard_errors()`.
        time_limit: The most seconds, compilation aside. Not under `jit`.
        checkpoint: A file for `load`, written about once a minute, at the end and on Ctrl-C. Not
            under `jit`.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> result = scg_jax.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(3))
        >>> print(result.success, result.x.round(4))
        True [2. 2. 2.]
    """
    _refuse(unknown)
    options = Options.of(fun, locals())
    call = call_for(options.method)
    task, structure = _build_task(options, x0, as_args(args), call)
    if options.hess_inv:
        inverse_hessian.require_room(task)
    supervisor = supervisor_for(options, call, structure, task)
    # One program shards its state best, so a sharded solve is cut into slices only if it must be.
    sharding = sharding_of(task) if call.is_plain else None
    is_local = call.is_plain and sharding is None
    on_host = HostInverse.for_small(task) if options.hess_inv and is_local else None
    if is_local or supervisor.needs_clock:
        with on_mesh_of(sharding):
            meanwhile = on_host.compile_in_background if on_host else None
            result = solve_in_slices(task, supervisor, call.calls_python, meanwhile)
    else:
        schedule = Schedule(on_cpu=None if call.is_staged else is_cpu(None))
        result = call.run(solve_programs.solve, task, schedule)
    if options.hess_inv:
        supervisor.checkpoint(lambda: result)  # as the Hessian may take long
        bare = task.without(*inverse_hessian.UNREAD)
        compiled = partial(call.run, _inverse_hessian, bare)
        result = inverse_hessian.added_to(result, on_host or compiled)
    call.finish(result, is_watched=bool(task.callback or task.progress))
    supervisor.checkpoint(lambda: result)
    result = Result(result.success, structure.attach_to(result.state))
    if isinstance(fun, SumOfSquares) and call.is_plain and _is_nonfinite(result):
        output = fun.residuals(result.x, *as_args(args))
        add_remark(result, name_nonfinite(output[0] if has_aux else output))
    return result


def _is_nonfinite(result: Result) -> bool:
    return not is_traced(result.status) and int(result.status) == Status.NONFINITE


def _inverse_hessian(task: Task, state: State) -> InverseHessian:
    found = inverse_hessian.inverse_hessian(task, state)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in contents_of(state).x]
    # The guard outlives the trace, so it may hold no tracer.
    sized = dataclasses.replace(jax.tree.map(lambda _: None, task), start=shapes)
    rank = checked_under_vmap(found.rank, partial(inverse_hessian.require_room, sized))
    return found._replace(rank=rank)


def _build_task(
    options: Options, x0: Any, args: tuple[Any, ...], call: CallContext
) -> tuple[Task, ResultStructure]:
    """A plain call holds small leaves by a mask, unless JAX lacks a derivative in them.

    A history of x would show the mask, as rows for a leaf that is promised to have none.
    """
    if call.is_plain and options.fixed is not None and options.history != "x":
        with contextlib.suppress(Exception):  # any other error is raised again below
            task, structure = build_task(options, _start_or_state(x0, options, True), args, call)
            if task.objective.has_gradient(task.variables):
                return task, structure
    return build_task(options, _start_or_state(x0, options), args, call)


def _start_or_state(x0: Any, options: Options, masks_leaves: bool = False) -> Start | State:
    """A single solve that was loaded goes on, even if it had finished."""
    start = as_start(x0, options.fixed, masks_leaves=masks_leaves)
    return as_unfinished(start) if isinstance(start, State) and is_loaded(start) else start


class Solver:
    """`minimize`, one iteration at a time. It takes the same options but for the last three.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> solver = scg_jax.Solver(lambda x: jnp.sum(jnp.cosh(x - 2)), gtol=1e-4)
        >>> state = solver.init(jnp.zeros(3))
        >>> while state.status == scg_jax.Status.RUNNING:
        ...     state = solver.step(state)
        >>> print(state.x.round(3))
        [2. 2. 2.]
    """

    @allows_transfers
    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        checked = options_from_keywords(fun, options)
        if checked.hess_inv or checked.time_limit is not None or checked.checkpoint:
            raise TypeError(
                "hess_inv, time_limit and checkpoint belong to a whole solve, and a Solver leaves "
                "the loop to you. For those, pass its state to minimize."
            )
        bounds, fixed = jax.tree.map(_own_copy, (checked.bounds, checked.fixed))
        self._options = dataclasses.replace(checked, bounds=bounds, fixed=fixed)

    @allows_transfers
    def init(self, x0: Any, args: Any = ()) -> State:
        """Evaluate the start. Given a `State`, reopen it under this solver's options."""
        return _run(solve_programs.init, self._options, _start_or_state(x0, self._options), args)

    @allows_transfers
    def step(self, state: State, args: Any = ()) -> State:
        """Take one iteration. A finished state is returned as it is."""
        if not isinstance(state, State):
            raise TypeError(f"state must be a State from init or step, got {type(state).__name__}.")
        return _run(
            solve_programs.step, self._options, with_contents(state, inverse_hessian=None), args
        )


def _own_copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def options_from_keywords(fun: Callable[..., Any], keywords: dict[str, Any]) -> Options:
    """Check options given as keywords, with the defaults of `minimize`."""
    defaults = minimize.__kwdefaults__ or {}
    _refuse([name for name in keywords if name not in defaults])
    return Options.of(fun, defaults | keywords)


def _refuse(unknown: Iterable[str]) -> None:
    for name in unknown:
        known = ", ".join(minimize.__kwdefaults__ or {})
        raise TypeError(
            f"Unknown option {name!r}.{scipy_hints.for_option(name)} The options are {known}."
        )


def _run(program: Callable[[Task], Result], options: Options, start: Any, args: Any) -> State:
    call = call_for(options.method)
    task, structure = build_task(options, start, as_args(args), call)
    result = call.finish(call.run(program, task), is_watched=bool(task.callback or task.progress))
    return structure.attach_to(result.state)
