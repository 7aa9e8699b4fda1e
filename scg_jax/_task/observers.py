"""What watches a solve while it runs: the stop function, the callback and the progress bar."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._core.bar import open_bar
from scg_jax._core.precision import is_x64
from scg_jax._core.status import Status
from scg_jax._core.words import from_words, to_words
from scg_jax._inputs.arguments import trace
from scg_jax._solver.iterate import PackedIterate
from scg_jax._solver.settings import Observer
from scg_jax._task.state import ResultStructure, State, to_state
from scg_jax._tracing.call import CallContext
from scg_jax._tracing.callbacks import RegisteredCallback
from scg_jax._tracing.traced import RawTrace


def trace_stop(
    function: Callable[[State], Any], example: State, structure: ResultStructure
) -> RawTrace:
    def ask(_: Any, __: Any, state: State) -> Array:
        answer = function(structure.attach_to(state))
        if answer is None or jnp.shape(answer) != () or jnp.asarray(answer).dtype != bool:
            raise TypeError(f"stop must return one boolean, but returned {answer!r}.")
        return jnp.asarray(answer)

    return trace("stop", ask, [], (), example)


@dataclasses.dataclass(frozen=True, eq=False)
class _Receiver:
    """Hands a state from the program to the user's callback."""

    function: Callable[[State], Any]
    structure: ResultStructure

    def __call__(self, state: State) -> None:
        self.function(self.structure.attach_to(state))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostCallback:
    operands: tuple[Any, ...]
    function: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, function: Callable[[State], Any], structure: ResultStructure, call: CallContext
    ) -> "HostCallback":
        receiver = _Receiver(function, structure.without_arrays())
        if call.is_staged:
            call.owners.append(dataclasses.replace(receiver))  # which dies with the call
            return cls((), receiver)
        return cls((call.register([receiver]).callback_id,), RegisteredCallback())

    def observer(self, structure: ResultStructure) -> Observer:
        function, x64 = self.function, is_x64()

        def send(point: PackedIterate, _: Array, moved: Array, ended: Array) -> None:
            leaves, treedef = jax.tree.flatten(to_state(point, structure))
            dtypes = [leaf.dtype for leaf in leaves]

            def on_host(operands: Any, words: list[Array], moved: Array) -> None:
                if moved:  # under vmap the call is made for finished lanes too
                    with jax.enable_x64(x64):
                        arrays = map(from_words, words, dtypes)
                        function(*operands, jax.tree.unflatten(treedef, arrays))

            jax.debug.callback(on_host, self.operands, list(map(to_words, leaves)), moved)

        return send


class ProgressBar:
    """One bar for each run of a compiled solve, however many lanes that has."""

    _all: ClassVar["weakref.WeakSet[ProgressBar]"] = weakref.WeakSet()

    def __init__(self) -> None:
        self._bar: Any = None
        self._all.add(self)

    @classmethod
    def close_all(cls) -> None:
        """For a solve that the host has ended. The bar of any other opens again by itself."""
        for bar in list(cls._all):
            bar.close()

    def __call__(self, point: PackedIterate, largest: Array, moved: Array, ended: Array) -> None:
        state = point.scalars.open()
        is_mere_evaluation = (state.status == Status.MAX_ITER) & (state.nit == 0)
        live = (ended & ~is_mere_evaluation) | (state.status == Status.RUNNING)
        numbers = jax.lax.stop_gradient((state.nit, point.open().users_fun, largest))
        jax.debug.callback(self._show, *_over_lanes(live, live & ~ended, *numbers))

    def _show(self, live: Array, running: Array, nit: Array, fun: Array, largest: Array) -> None:
        if not live:
            return
        if self._bar is None:
            self._bar = open_bar(desc="minimize", unit=" iterations")
        self._bar.set_postfix_str(f"f={float(fun):.8g}, max|g|={float(largest):.2e}", refresh=False)
        self._bar.update(int(nit) - self._bar.n)
        if not running:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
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
