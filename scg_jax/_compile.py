"""`jax.jit` for arguments that mix arrays with functions, strings and flags."""

import collections
import dataclasses
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from scg_jax._bindings import are_same, current_bindings
from scg_jax._problem.skeleton import HOLE, Skeleton, identity, is_array, split

MAX_PROGRAMS = 64


@dataclasses.dataclass
class _Program:
    run: Any  # None if its floats turned out to be needed as numbers
    bindings: list[Any]
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)


_programs: collections.OrderedDict[Any, _Program] = collections.OrderedDict()
_lock = threading.RLock()
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def call_compiled(stage: Callable[..., Any], *inputs: Any) -> Any:
    """Call `stage(*inputs)`, compiled once for each set of leaves that are not arrays.

    Python floats count as arrays, so that a sweep over a parameter compiles once, unless the
    user's code turns out to need them as plain numbers.
    """
    return _with_program(stage, inputs, lambda program, arrays: program.run(*arrays))


def compile_ahead(stage: Callable[..., Any], *inputs: Any) -> tuple[Any, list[Any]]:
    """The executable that `call_compiled` would run, and the arrays that it would give it."""

    def compile_(program: _Program, arrays: list[Any]) -> tuple[Any, list[Any]]:
        # JAX caches the executable, but the first call through each new wrapper is slow.
        compiled = program.run.lower(*arrays).compile()
        return program.compiled.setdefault(compiled.runtime_executable(), compiled), arrays

    return _with_program(stage, inputs, compile_)


def is_untraced() -> bool:
    """Whether the caller is outside every `jit`, `vmap` and `grad`."""
    return get_opaque_trace_state() == _UNTRACED


def forget(*stages: Callable[..., Any]) -> None:
    """Drop every program of these stages."""
    with _lock:
        for key in [key for key in list(_programs) if key[0] in stages]:
            _programs.pop(key, None)


def _with_program(stage: Callable[..., Any], inputs: Any, use: Callable[..., Any]) -> Any:
    arrays, skeleton = split(inputs, _is_array_or_float)
    program = _find(stage, skeleton)
    if program.run is not None:
        try:
            return use(program, arrays)
        except Exception as error:
            if isinstance(error, jax.errors.JaxRuntimeError) or float not in map(type, arrays):
                raise
    arrays, skeleton = split(inputs)
    output = use(_find(stage, skeleton), arrays)
    program.run = None
    return output


def _is_array_or_float(leaf: Any) -> bool:
    return type(leaf) is float or is_array(leaf)


def _find(stage: Callable[..., Any], skeleton: Skeleton) -> _Program:
    held = tuple(map(_weaken, skeleton.leaves))
    key = (stage, skeleton.treedef, tuple(map(identity, held)))
    bindings = current_bindings(tuple(leaf for leaf in skeleton.leaves if leaf is not HOLE))
    with _lock:
        program = _programs.get(key)
        if program is None or not are_same(program.bindings, bindings):
            program = _programs[key] = _Program(_jit(stage, skeleton, key), bindings)
        _programs.move_to_end(key)
        if len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return program


class _Weak(weakref.ref[Any]):
    """Tells the cache's own weak references from any among the user's arguments."""


def _weaken(leaf: Any, on_death: Callable[[Any], None] | None = None) -> Any:
    """Hold functions weakly, so that a program, and the data in it, dies with its function."""
    return _Weak(leaf, on_death) if isinstance(leaf, types.FunctionType) else leaf


def _jit(stage: Callable[..., Any], skeleton: Skeleton, key: Hashable) -> Callable[..., Any]:
    programs, lock = _programs, _lock  # the module's names are gone by the time Python exits

    def drop(_: Any) -> None:
        with lock:
            programs.pop(key, None)

    treedef, held = skeleton.treedef, [_weaken(leaf, drop) for leaf in skeleton.leaves]

    def run(*arrays: Any) -> Any:
        leaves = tuple(leaf() if isinstance(leaf, _Weak) else leaf for leaf in held)
        return stage(*Skeleton(treedef, leaves).fill(arrays))

    run.__name__ = stage.__name__.strip("_")
    return jax.jit(run)
