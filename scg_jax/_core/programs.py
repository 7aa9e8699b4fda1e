"""Compiled programs, each shared by all calls whose inputs have the same structure.

The inputs hold the user's functions as graphs, and their data as arrays, so a program keeps
neither alive.
"""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax

from scg_jax._core.cache import Cache
from scg_jax._core.static_tree import StaticTree, split

CompilerOptions = tuple[tuple[str, Any], ...]


@dataclasses.dataclass
class Program:
    run: Any  # takes the arrays among the inputs
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)
    _compiling: Any = None

    def compile_in_background(self, *arrays: Any) -> None:
        """It is traced here, under the caller's settings. JAX keeps the executable for `run`."""
        self.wait()
        lowered, threads = self.run.lower(*arrays), concurrent.futures.ThreadPoolExecutor(1)
        self._compiling = threads.submit(lowered.compile)
        threads.shutdown(wait=False)

    def compiled(self, *arrays: Any) -> Any:
        """The executable that `run` would use for these arrays."""
        self.wait()
        # JAX caches the executable, but the first call through each new wrapper is slow.
        compiled = self.run.lower(*arrays).compile()
        return self._compiled.setdefault(compiled.runtime_executable(), compiled)

    def wait(self) -> None:
        """An error is left for `run` to meet again."""
        if (compiling := self._compiling) is not None:
            concurrent.futures.wait([compiling])
            self._compiling = None


_programs: Cache[Program] = Cache()


def find_program(
    stage: Callable[..., Any],
    inputs: Any,
    owners: Iterable[Any] = (),
    donated: int = 0,
    options: CompilerOptions = (),
) -> tuple[Program, list[Any]]:
    """The program for `stage(*inputs)`, and its arrays, of which it uses up the first `donated`.

    There is one for each set of leaves that are not arrays. One that has to hold code of the
    user's is dropped when any of its `owners` dies. Only a program that is called from the
    host alone can have `options`.
    """
    arrays, static_tree = split(inputs)

    def make() -> Program:
        return Program(_jit(stage, static_tree, donated, options))

    return _programs.get((stage, static_tree, options), make, owners), arrays


def call_compiled(stage: Callable[..., Any], *inputs: Any, options: CompilerOptions = ()) -> Any:
    program, arrays = find_program(stage, inputs, options=options)
    return program.run(*arrays)


def compile_ahead(stage: Callable[..., Any], *inputs: Any) -> tuple[Any, list[Any]]:
    """The executable that `call_compiled` would run, and the arrays that it would give it."""
    program, arrays = find_program(stage, inputs)
    return program.compiled(*arrays), arrays


def _jit(
    stage: Callable[..., Any], static_tree: StaticTree, donated: int, options: CompilerOptions
) -> Callable[..., Any]:
    def run(*arrays: Any) -> Any:
        return stage(*static_tree.fill(arrays))

    run.__name__ = stage.__name__.strip("_")
    return jax.jit(
        run, donate_argnums=tuple(range(donated)), compiler_options=dict(options) or None
    )
