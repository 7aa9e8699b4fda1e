"""Compiled programs, each shared by all calls whose inputs have the same structure.

The inputs hold the user's functions as graphs, and their data as arrays, so a program keeps
neither alive.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax

from scg_jax._core.cache import Cache
from scg_jax._core.skeleton import Skeleton, split


@dataclasses.dataclass
class _Program:
    run: Any
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)


_programs: Cache[_Program] = Cache()


def call_compiled(stage: Callable[..., Any], *inputs: Any, owners: Iterable[Any] = ()) -> Any:
    """Call `stage(*inputs)`, compiled once for each set of leaves that are not arrays.

    A program that has to hold code of the user's is dropped when any of its `owners` dies.
    """
    program, arrays = _find(stage, inputs, owners)
    return program.run(*arrays)


def compile_ahead(stage: Callable[..., Any], *inputs: Any) -> tuple[Any, list[Any]]:
    """The executable that `call_compiled` would run, and the arrays that it would give it."""
    program, arrays = _find(stage, inputs, ())
    # JAX caches the executable, but the first call through each new wrapper is slow.
    compiled = program.run.lower(*arrays).compile()
    return program.compiled.setdefault(compiled.runtime_executable(), compiled), arrays


def _find(
    stage: Callable[..., Any], inputs: Any, owners: Iterable[Any]
) -> tuple[_Program, list[Any]]:
    arrays, skeleton = split(inputs)
    return _programs.get((stage, skeleton), lambda: _Program(_jit(stage, skeleton)), owners), arrays


def _jit(stage: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    def run(*arrays: Any) -> Any:
        return stage(*skeleton.fill(arrays))

    run.__name__ = stage.__name__.strip("_")
    return jax.jit(run)
