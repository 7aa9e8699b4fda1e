"""The programs that get compiled: each sets up a problem and hands it to the loop."""

from typing import Any, NamedTuple

import jax

from scg_jax import _observers
from scg_jax._options import Options
from scg_jax._problem.objective import Objective, build_objective
from scg_jax._problem.variables import Layout, find_variables, to_floats
from scg_jax._result import Result
from scg_jax._solver import loop, report, stages, stopping
from scg_jax._solver.iterate import Iterate, blank_iterate
from scg_jax._solver.settings import Settings
from scg_jax._state import Form, State, to_iterate, to_state


class Start(NamedTuple):
    """x0, taken apart."""

    variables: list[Any]
    fixed: list[Any]
    layout: Layout


class _Task(NamedTuple):
    point: Iterate
    objective: Objective
    settings: Settings
    form: Form


def as_start(x0: Any) -> Start | State:
    if isinstance(x0, Result):
        raise TypeError("x0 is a Result. Pass result.state to resume, or result.x to start afresh.")
    return x0 if isinstance(x0, State) else Start(*find_variables(x0))


def as_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def solve(options: Options, start: Start | State, args: tuple[Any, ...]) -> Result:
    point, objective, settings, form = _set_up(options, start, args, reopen=True)
    point = loop.run(point, objective, settings)
    return Result(stopping.is_success(point.scalars, settings), to_state(point, form))


def init(options: Options, start: Start | State, args: tuple[Any, ...]) -> State:
    point, objective, settings, form = _set_up(options, start, args, reopen=True)
    return to_state(loop.run(point, objective, settings, until=lambda now: ~now.starting), form)


def step(options: Options, state: State, args: tuple[Any, ...]) -> State:
    point, objective, settings, form = _set_up(options, state, args, reopen=False)
    return to_state(
        loop.run(point, objective, settings, until=lambda now: now.nit > state.nit), form
    )


def _set_up(options: Options, start: Start | State, args: tuple[Any, ...], reopen: bool) -> _Task:
    if isinstance(start, State):
        if start.status.ndim:
            raise ValueError(
                f"The state is a batch of shape {start.status.shape}. Continue it under jax.vmap."
            )
        x, fixed, layout = start._x, start._form.fixed, start._form.layout
    else:
        x, fixed, layout = to_floats(start.variables), start.fixed, start.layout
    objective, shapes, aux_skeleton = build_objective(
        options.fun, options.jac, options.has_aux, args, x, fixed, layout
    )
    form = Form(fixed, layout, aux_skeleton)
    settings = _settings(options, form)
    if isinstance(start, State):
        _check_same_outputs((start.fun, start._aux), (shapes.fun, shapes.aux))
        point = stages.reopen(to_iterate(start), settings) if reopen else to_iterate(start)
    else:
        point = blank_iterate(x, shapes)
    point = report.with_history(point, options.history, options.history_length)
    return _Task(point, objective, settings, form)


def _settings(options: Options, form: Form) -> Settings:
    observers = [] if options.callback is None else [_observers.callback(options.callback, form)]
    if options.progress:
        observers.append(_observers.ProgressBar())
    stop = None if options.stop is None else _observers.stop(options.stop, form)
    return Settings(options.method, options.limits, stop, tuple(observers))


def _check_same_outputs(*outputs: Any) -> None:
    old, new = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", outputs)
    if old != new:
        raise ValueError(
            f"The state was made by an objective whose value and aux were {old}, but this one "
            f"gives {new}. To start afresh, pass state.x."
        )
