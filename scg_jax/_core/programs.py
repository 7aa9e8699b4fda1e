"""Compiled programs, each shared by all calls whose inputs have the same structure.

The inputs hold the user's functions as graphs, and their data as arrays, so a program keeps
neither alive.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax

from scg_jax._core.cache import Cache
from scg_jax._core.static_tree import StaticTree, split


@dataclasses.dataclass
class Program:
    run: Any  # takes the arrays among the inputs
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)
    iterations_per_second: float = 0.0  # when it last ran a slice of a solve


_programs: Cache[Program] = Cache()


def find_program(
    stage: Callable[..., Any], inputs: Any, owners: Iterable[Any] = (), donated: int = 0
) -> tuple[Program, list[Any]]:
    """The program for `stage(*inputs)`, and its arrays, of which it uses up the first `donated`.

    There is one for each set of leaves that are not arrays. One that has to hold code of the
    user's is dropped when any of its `owners` dies.
    """
    arrays, static_tree = split(inputs)

    def make() -> Program:
        return Program(_jit(stage, static_tree, donated))

    return _programs.get((stage, static_tree), make, owners), arrays


def call_compiled(stage: Callable[..., Any], *inputs: Any, owners: Iterable[Any] = ()) -> Any:
    program, arrays = find_program(stage, inputs, owners)
    return program.run(*arrays)


def compile_ahead(stage: Callable[..., Any], *inputs: Any) -> tuple[Any, list[Any]]:
    """The executable that `call_compiled` would run, and the arrays that it would give it."""
    program, arrays = find_program(stage, inputs)
    # JAX caches the executable, but the first call through each new wrapper is slow.
    compiled = program.run.lower(*arrays).compile()
    return program.compiled.setdefault(compiled.runtime_executable(), compiled), arrays


def _jit(stage: Callable[..., Any], static_tree: StaticTree, donated: int) -> Callable[..., Any]:
    def run(*arrays: Any) -> Any:
        return stage(*static_tree.fill(arrays))

    run.__name__ = stage.__name__.strip("_")
    return jax.jit(run, donate_argnums=tuple(range(donated)))
