"""What watches a solve while it runs: the stop function, the callback and the progress bar."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._bar import open_bar
from scg_jax._problem.tracing import Traced, trace
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.settings import Observer
from scg_jax._state import Form, State, to_state
from scg_jax._status import Status


def trace_stop(function: Callable[[State], Any], example: State) -> Traced:
    def ask(state: State) -> Array:
        answer = function(state)
        if answer is None or jnp.shape(answer) != () or jnp.asarray(answer).dtype != bool:
            raise TypeError(f"stop must return one boolean, but returned {answer!r}.")
        return jnp.asarray(answer)

    return trace("stop", ask, example)[0]


def callback(function: Callable[[State], Any], form: Form) -> Observer:
    # Under vmap the call is made for finished lanes too, so the host has to filter.
    def on_host(state: State, moved: Array) -> None:
        if moved:
            function(state)

    return lambda point, _, moved, ended: jax.debug.callback(on_host, to_state(point, form), moved)


class ProgressBar:
    """One bar for each run of a compiled solve, however many lanes that has."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, point: Iterate, largest: Array, moved: Array, ended: Array) -> None:
        state = point.scalars
        live = ended | (state.status == Status.RUNNING)
        numbers = jax.lax.stop_gradient((state.nit, state.seen_fun, largest))
        jax.debug.callback(self._show, *_over_lanes(live, live & ~ended, *numbers))

    def _show(self, live: Array, running: Array, nit: Array, fun: Array, largest: Array) -> None:
        if self._bar is None:
            self._bar = open_bar(desc="minimize", unit=" iterations")
        self._bar.set_postfix_str(f"f={float(fun):.8g}, max|g|={float(largest):.2e}", refresh=False)
        self._bar.update(int(nit) - self._bar.n)
        if not running:
            self._bar.close()
            self._bar = None


@jax.custom_batching.custom_vmap
def _over_lanes(*entries: Array) -> tuple[Array, ...]:
    """The identity, except that under vmap it sums up the lanes that are still at work."""
    return entries


@_over_lanes.def_vmap
def _summarise(size: int, batched: Any, *entries: Array) -> Any:
    live, running, nit, fun, largest = (jnp.broadcast_to(entry, (size,)) for entry in entries)
    summary = _over_lanes(
        live.any(),
        running.any(),
        jnp.max(nit),
        jnp.min(fun, where=live & jnp.isfinite(fun), initial=jnp.inf),
        jnp.max(largest, where=live, initial=0),
    )
    return summary, (False,) * len(summary)
