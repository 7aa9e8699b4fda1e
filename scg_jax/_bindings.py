"""Finds the outside values that a function reads, so that a stale compilation can be noticed.

`jax.jit` keeps using the data that a function saw when it was first traced. A caller who never
asked for `jit` would get the minimiser of the old data, marked as a success.
"""

import dis
import functools
import types
from typing import Any

import jax

_ABSENT = object()
_PLAIN = (int, float, complex, str)


def current_bindings(leaves: tuple[Any, ...]) -> list[Any]:
    """The values of the globals, closure variables and attributes that these leaves may read."""
    named: list[tuple[str, Any]] = []
    assigned: set[str] = set()
    for leaf in leaves:
        if leaf is not None and not isinstance(leaf, _PLAIN):
            _visit(leaf, named, assigned, seen=set())
    # What the code assigns itself, such as a counter, changes with every trace.
    return [value for name, value in named if name not in assigned]


def are_same(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(
        a is b or (type(a) is type(b) and type(a) in _PLAIN and a == b)
        for a, b in zip(old, new, strict=True)
    )


def _visit(item: Any, named: list[tuple[str, Any]], assigned: set[str], seen: set[int]) -> None:
    if id(item) in seen:
        return
    seen.add(id(item))
    if isinstance(item, types.FunctionType):
        global_names, attribute_names, stored_names = _names_in(item.__code__)
        assigned |= stored_names
        found = [(name, item.__globals__.get(name, _ABSENT)) for name in global_names]
        cells = zip(item.__code__.co_freevars, item.__closure__ or (), strict=True)
        found += [(name, _contents(cell)) for name, cell in cells]
        named += found
        named += [pair for _, value in found for pair in _attributes(value, attribute_names)]
        inner = [value for _, value in found if _is_users_helper(value, item)]
    elif isinstance(item, types.MethodType):
        inner = [item.__func__, item.__self__]
    elif isinstance(item, functools.partial):
        inner = [item.func]
    elif isinstance(item, type | types.ModuleType):
        inner = []
    else:
        if not _is_frozen(item):
            named += getattr(item, "__dict__", {}).items()
        inner = [type(item).__call__] if callable(item) else []
    for value in inner:
        _visit(value, named, assigned, seen)


def _attributes(value: Any, names: frozenset[str]) -> list[tuple[str, Any]]:
    """Those of an object's own attributes, such as a setting, that the code may read."""
    if isinstance(value, types.ModuleType | types.FunctionType | jax.Array):
        return []
    return [pair for pair in getattr(value, "__dict__", {}).items() if pair[0] in names]


def _is_frozen(item: Any) -> bool:
    return getattr(getattr(item, "__dataclass_params__", None), "frozen", False)


def _is_users_helper(value: Any, caller: types.FunctionType) -> bool:
    function = value.__func__ if isinstance(value, types.MethodType) else value
    return isinstance(function, types.FunctionType) and function.__globals__ is caller.__globals__


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return _ABSENT


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str], frozenset[str]]:
    """The globals and the attributes that the code reads, and the outside names that it assigns."""
    read, attributes, stored = set(), set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname == "LOAD_ATTR":
            attributes.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
            stored.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_attributes, inner_stored = _names_in(constant)
            read.update(inner_read)
            attributes.update(inner_attributes)
            stored.update(inner_stored)
    return tuple(read), frozenset(attributes), frozenset(stored.difference(code.co_cellvars))
