"""Ends an iteration: the user's limits, stop function, history and observers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from scg_jax import _vector
from scg_jax._problem.tracing import explained_errors
from scg_jax._solver import history, stopping
from scg_jax._solver.advance import Move
from scg_jax._solver.history import History
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State
from scg_jax._status import Status


def close_iteration(old: State, new: State, move: Move, live: Array, settings: Settings) -> State:
    """`live` is False in a lane of a batch that only idled through this iteration."""
    moved = new.nit > old.nit
    stopped = False if settings.stop is None else moved & _ask(settings.stop, new)
    new = dataclasses.replace(new, status=stopping.apply_limits(new, settings, stopped))
    for observer in settings.observers:
        observer(_without_history(new), moved, live & (new.status != Status.RUNNING))
    if new._history is None:
        return new
    row = _row(new, move, moved, with_x=new._history.x is not None)
    recorded = history.record(new._history, new.nit, row, moved | (old._starting & (new.nit == 0)))
    return dataclasses.replace(new, _history=recorded)


def with_history(state: State, kind: bool | str, maxiter: Any) -> State:
    """The state with room for the history that the user asked for, and no other."""
    if not kind:
        return _without_history(state)
    row = _row(state, None, jnp.asarray(False), with_x=kind == "x")
    room = history.allocate(row, maxiter, state._history)
    missing = (state.nfev > 0) & jnp.isnan(room.fun[state.nit])
    return dataclasses.replace(state, _history=history.record(room, state.nit, row, missing))


def _row(state: State, move: Move | None, moved: Array, with_x: bool) -> History:
    dtype = state._precision.dtype
    no_move = Move(*(jnp.asarray(entry, dtype) for entry in (jnp.nan, jnp.nan, 0, 1)))
    move = no_move if move is None else _vector.select(moved, move, no_move)
    return History(
        fun=state.fun,
        grad_norm=_vector.max_abs(state._gradient, dtype) * state._course.unit,
        nfev=state.nfev,
        njev=state.njev,
        x=state._x if with_x else None,
        **move._asdict(),
    )


def _without_history(state: State) -> State:
    return dataclasses.replace(state, _history=None)


def _ask(stop: Callable[[State], Any], state: State) -> Array:
    with explained_errors("stop"):
        answer = stop(_without_history(state))
    if jnp.shape(answer) != () or answer is None or jnp.asarray(answer).dtype != bool:
        raise TypeError(f"stop must return one boolean, but returned {answer!r}.")
    return jnp.asarray(answer)
