"""The context of one call, which decides how its functions reach a compiled program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from scg_jax._core.aliasing import settled, snapshot
from scg_jax._core.placement import has_transfer_guard
from scg_jax._core.programs import find_program
from scg_jax._tracing.callbacks import Registration
from scg_jax._tracing.traced import RawTrace, Traced, to_traced

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


class CallContext:
    """Which transformations enclose a call. It also keeps the call's host callbacks alive.

    Attributes:
        is_plain: Whether the caller is outside every `jit`, `vmap` and `grad`. The program has
            then done with the user's functions when the call returns.
        is_staged: Whether the caller is being compiled.
        numbers_are_data: Whether the numbers in a function may change without a compilation.
            XLA cannot then fold them, which changes the rounding.
        owners: What the call's program must not outlive.
    """

    def __init__(self, keeps_rounding: bool = False) -> None:
        self.is_plain = get_opaque_trace_state() == _UNTRACED
        self.is_staged = not self.is_plain and isinstance(jax.device_put(0), jax.core.Tracer)
        self.numbers_are_data = not (self.is_staged or keeps_rounding)
        self.owners: list[Any] = []
        self._registrations: list[Registration] = []

    def register(self, functions: Sequence[Callable[..., Any]]) -> Registration:
        self._registrations.append(registration := Registration(functions))
        return registration

    def traced(self, recording: RawTrace) -> Traced:
        register = self.register if self.is_plain else None
        return to_traced(recording, self.numbers_are_data, keeps_rules=False, register=register)

    @property
    def calls_python(self) -> bool:
        """Whether the program calls any Python function of the user's."""
        return bool(self._registrations)

    def run(self, stage: Callable[..., Any], *inputs: Any) -> Any:
        """`stage(*inputs)`, as a compiled program, which has done with its inputs on return."""
        program, arrays = find_program(stage, inputs, self.owners)
        if not (self.is_plain or self.is_staged):
            arrays = settled(arrays)
        elif self.is_staged and has_transfer_guard():  # a `scan` would move our constants later
            with jax.core.eval_context():
                arrays = [snapshot(array) if array.ndim else array for array in arrays]
        return self.wait_for(program.run(*arrays))

    def wait_for(self, output: Any) -> Any:
        """So that nothing still reads the caller's arrays."""
        if not self.is_staged:
            settled(jax.tree.leaves(output))
        return output

    def finish(self, output: Any, is_watched: bool = False) -> Any:
        """Wait for a program that calls the host, so that the caller can read what it wrote."""
        if self.calls_python or is_watched:
            jax.block_until_ready(output)
            jax.effects_barrier()
        return output
