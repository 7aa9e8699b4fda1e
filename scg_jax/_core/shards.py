"""Loops and branches that also work inside `jax.shard_map`.

There the type of a value names the mesh axes along which it differs between shards, and a loop may
not change that type. So whatever starts as a constant is first marked as varying like the solve.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax

Axes = frozenset[Any]

_of_solve: contextvars.ContextVar[Axes] = contextvars.ContextVar("axes", default=frozenset())


@contextlib.contextmanager
def solving_along(axes: Axes) -> Iterator[None]:
    token = _of_solve.set(axes)
    try:
        yield
    finally:
        _of_solve.reset(token)


def axes_of(tree: Any) -> Axes:
    """The axes along which any of its leaves varies."""
    kinds = (getattr(leaf, "aval", leaf) for leaf in jax.tree.leaves(tree))
    marks = (getattr(kind, "manual_axis_type", None) for kind in kinds)
    return frozenset().union(*(mark.varying for mark in marks if mark is not None))


def vary(tree: Any, axes: Axes | None = None) -> Any:
    """Mark every leaf as varying along these axes, or by default along those of the solve."""
    wanted = _of_solve.get() if axes is None else axes

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(wanted - axes_of(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if wanted else tree


def agree(reduce: Callable[..., Any], value: Any) -> Any:
    """One value for all the shards that share the solve, by a reduction such as `psum`."""
    shared = tuple(sorted(axes_of(value) - _of_solve.get()))
    return reduce(value, shared) if shared else value


def while_loop(keep_going: Callable[[Any], Any], turn: Callable[[Any], Any], first: Any) -> Any:
    return jax.lax.while_loop(keep_going, _varying(turn), vary(first))


def fori_loop(start: Any, stop: Any, turn: Callable[[Any, Any], Any], first: Any) -> Any:
    return jax.lax.fori_loop(start, stop, _varying(turn), vary(first))


def cond(
    condition: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *operands: Any
) -> Any:
    return jax.lax.cond(condition, _varying(if_true), _varying(if_false), *operands)


def switch(index: Any, branches: list[Callable[..., Any]], *operands: Any) -> Any:
    return jax.lax.switch(index, list(map(_varying, branches)), *operands)


def _varying(function: Callable[..., Any]) -> Callable[..., Any]:
    return (lambda *inputs: vary(function(*inputs))) if _of_solve.get() else function
