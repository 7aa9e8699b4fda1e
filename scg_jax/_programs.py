"""The programs that get compiled: each sets up a problem and hands it to the loop."""

from typing import Any, NamedTuple

import jax

from scg_jax._observers import ProgressBar, callback_observer
from scg_jax._options import Options
from scg_jax._problem.objective import Objective, build_objective
from scg_jax._problem.variables import Layout, find_variables, to_floats
from scg_jax._result import Result
from scg_jax._solver import loop, report, stages, stopping
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State, blank_state


class Start(NamedTuple):
    """x0, taken apart."""

    variables: list[Any]
    fixed: list[Any]
    layout: Layout


def as_start(x0: Any) -> Start | State:
    if isinstance(x0, Result):
        raise TypeError("x0 is a Result. Pass result.state to resume, or result.x to start afresh.")
    return x0 if isinstance(x0, State) else Start(*find_variables(x0))


def as_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def solve(options: Options, start: Start | State, args: tuple[Any, ...]) -> Result:
    state, objective, settings = _set_up(options, start, args)
    if isinstance(start, State):
        state = stages.reopen(state, settings)
    state = loop.run(state, objective, settings)
    return Result(stopping.is_success(state, settings), state)


def init(options: Options, start: Start | State, args: tuple[Any, ...]) -> State:
    state, objective, settings = _set_up(options, start, args)
    if isinstance(start, State):
        state = stages.reopen(state, settings)
    return loop.run(state, objective, settings, until=lambda now: ~now._starting)


def step(options: Options, state: State, args: tuple[Any, ...]) -> State:
    return loop.run(*_set_up(options, state, args), until=lambda now: now.nit > state.nit)


def _set_up(
    options: Options, start: Start | State, args: tuple[Any, ...]
) -> tuple[State, Objective, Settings]:
    if isinstance(start, State):
        if start.status.ndim:
            raise ValueError(
                f"The state is a batch of shape {start.status.shape}. Continue it under jax.vmap."
            )
        x, fixed, layout = start._x, start._fixed, start._layout
    else:
        x, fixed, layout = to_floats(start.variables), start.fixed, start.layout
    objective, shapes, aux_skeleton = build_objective(
        options.fun, options.jac, options.has_aux, args, x, fixed, layout
    )
    state = blank_state(x, fixed, layout, shapes, aux_skeleton)
    if isinstance(start, State):
        _check_same_outputs(start, state)
        state = start
    state = report.with_history(state, options.history, options.history_length)

    observers = [] if options.callback is None else [callback_observer(options.callback)]
    if options.progress:
        observers.append(ProgressBar())
    return (
        state,
        objective,
        Settings(options.method, options.limits, options.stop, tuple(observers)),
    )


def _check_same_outputs(old: State, new: State) -> None:
    def outputs(state: State) -> Any:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", (state.fun, state._aux))

    if outputs(old) != outputs(new):
        raise ValueError(
            f"The state was made by an objective whose value and aux were {outputs(old)}, but "
            f"this one gives {outputs(new)}. To start afresh, pass state.x."
        )
