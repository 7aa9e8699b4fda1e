"""Which arrays of a neural network are its parameters, by the convention of its library."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from scg_jax._core.static_tree import is_array


def is_model(node: Any) -> bool:
    """Whether this is a neural network's module, whose Python numbers are not made arrays."""
    return _is(node, "equinox", "Module") or _is(node, "flax.nnx", "Module")


def variable_flags(tree: Any, name: str) -> list[bool]:
    """For each array in the tree, whether it is to be optimised."""
    parameters = [node for node in jax.tree.leaves(tree, is_leaf=_is_param) if _is_param(node)]
    if len(set(map(id, parameters))) < len(parameters):
        raise ValueError(
            f"{name} holds the same nnx.Param twice, and the copies would be optimised apart. Use "
            "graph, params, rest = nnx.split(model, nnx.Param, ...), pass params as x0, and call "
            "nnx.merge in fun."
        )

    def has_convention(node: Any) -> bool:
        is_nnx = _is(node, "flax.nnx", "Module") or _is(node, "flax.nnx", "Variable")
        return _is(node, "equinox", "Module") or _is_linen(node) or (is_nnx and bool(parameters))

    def flags(part: Any) -> list[bool]:
        if _is_linen(part):
            return [
                flag and path[0].key == "params"
                for path, leaf in jax.tree.leaves_with_path(part)
                for flag in _each_array(leaf, is_numeric)
            ]
        if _is(part, "equinox", "Module"):  # a dropout rate is no parameter
            return _each_array(part, is_inexact)
        if not has_convention(part):
            return _each_array(part, is_numeric)
        return [
            flag and _is_param(node)
            for node in jax.tree.leaves(part, is_leaf=_is_param)
            for flag in _each_array(node, is_numeric)
        ]

    return [flag for part in jax.tree.leaves(tree, is_leaf=has_convention) for flag in flags(part)]


def is_inexact(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def is_numeric(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.number))


def _each_array(tree: Any, test: Callable[[Any], bool]) -> list[bool]:
    return [test(leaf) for leaf in jax.tree.leaves(tree) if is_array(leaf)]


def _is_param(node: Any) -> bool:
    return _is(node, "flax.nnx", "Param")


def _is_linen(node: Any) -> bool:
    """Whether it is what Flax Linen's `init` returns for a model with running statistics."""
    return isinstance(node, Mapping) and "params" in node and "batch_stats" in node


def _is(node: Any, module: str, kind: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(node, getattr(library, kind))
