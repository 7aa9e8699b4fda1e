"""The structure of a pytree as JSON, with null in the place of each array."""

import collections
from typing import Any

import jax

from scg_jax._core.static_tree import HOLE, StaticTree, split

_PLAIN = (str, int, float, bool, type(None))


def to_json(static_tree: StaticTree) -> Any:
    return _describe(static_tree.treedef.unflatten(static_tree.leaves))


def from_json(description: Any) -> StaticTree:
    """Any class of the user's comes back as an OrderedDict, which keeps its arrays in order."""
    return split(_build(description), lambda leaf: leaf is HOLE)[1]


def array_paths(description: Any) -> list[tuple[str, ...]]:
    """The keys that lead to each array, whatever kinds of container they are keys of."""
    if description is None:
        return [()]
    ((kind, content),) = description.items()
    children = (
        content if kind in ("dict", "fields") else enumerate(content) if kind != "value" else ()
    )
    return [(str(key), *path) for key, child in children for path in array_paths(child)]


def _describe(node: Any) -> Any:
    if node is HOLE:
        return None
    if node is None or jax.tree_util.all_leaves([node]):
        return {"value": node if type(node) in _PLAIN else None}  # a function cannot be stored
    if type(node) in (list, tuple):
        return {type(node).__name__: list(map(_describe, node))}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    pairs = [[_key_of(path[0]), _describe(child)] for path, child in children]
    is_plain_dict = type(node) is dict and all(type(key) in _PLAIN for key in node)
    return {"dict" if is_plain_dict else "fields": pairs}


def _key_of(entry: Any) -> Any:
    key = next(
        (getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name)), entry
    )
    return key if type(key) in _PLAIN else str(key)


def _build(description: Any) -> Any:
    if description is None:
        return HOLE
    ((kind, content),) = description.items()
    if kind == "value":
        return content
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](map(_build, content))
    container = {"dict": dict, "fields": collections.OrderedDict}[kind]
    return container((key, _build(child)) for key, child in content)
