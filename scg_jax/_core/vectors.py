"""Arithmetic on vectors: lists of arrays, each of which keeps its own dtype."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core.reduce import can_share_a_pass, greatest, in_one_pass, is_small, total

Vector = list[Array]
Operator = Callable[[Vector], Vector]
Dot = Callable[[Vector, Vector, Any], Array]
Tree = TypeVar("Tree")


def like(scalar: Array, leaf: Array) -> Array:
    """The scalar in the leaf's real dtype, so that a product with it does not widen the leaf."""
    return scalar.astype(jnp.finfo(leaf.dtype).dtype)


def full_like(x: Vector, value: float, dtype: Any = None) -> Vector:
    """Unless an Explicit mesh is set, `jnp.full_like` would lose the sharding."""
    shaped = (leaf if dtype is None else leaf.real.astype(dtype) for leaf in x)
    return [jnp.where(False, leaf, value) for leaf in shaped]


def scale(factor: Array, vector: Vector) -> Vector:
    return [like(factor, leaf).astype(leaf.dtype) * leaf for leaf in vector]


def add_scaled(vector: Vector, factor: Array, other: Vector) -> Vector:
    return optax.tree.add(vector, scale(factor, other))


def dot(left: Vector, right: Vector, dtype: Any) -> Array:
    """The real inner product. Half precision is widened first, as its sums overflow."""
    return _sum_over_leaves(_quick_vdot, left, right, dtype)


def plain_dot(left: Vector, right: Vector, dtype: Any) -> Array:
    """The same, summed in the order of `jnp.vdot`, on which the published methods' paths rest."""
    return _sum_over_leaves(optax.tree.vdot, left, right, dtype)


def _sum_over_leaves(vdot: Callable[..., Any], left: Vector, right: Vector, dtype: Any) -> Array:
    products = [vdot(_widen(a), _widen(b)) for a, b in zip(left, right, strict=True)]
    return functools.reduce(jnp.add, [product.real.astype(dtype) for product in products])


def _quick_vdot(left: Array, right: Array) -> Any:
    return total(jnp.conj(left) * right) if is_small(left) else optax.tree.vdot(left, right)


def norm(vector: Vector, dtype: Any) -> Array:
    return jnp.sqrt(dot(vector, vector, dtype))


def max_abs(vector: Vector, dtype: Any) -> Array:
    maxima = [greatest(jnp.abs(leaf)).astype(dtype) for leaf in vector if leaf.size]
    return functools.reduce(jnp.maximum, maxima)


class Product(NamedTuple):
    """For `together`: `dot(left, right)`."""

    left: Vector
    right: Vector


class Largest(NamedTuple):
    """For `together`: `max_abs(vector)`."""

    vector: Vector


class Total(NamedTuple):
    """For `together`: the sum of the real entries."""

    vector: Vector


def together(dtype: Any, *wanted: Product | Largest | Total, up_to: int = 2**14) -> list[Array]:
    """Several reductions. For vectors of one array of `up_to` entries, they are one kernel."""
    leaves = [leaf for reduction in wanted for vector in reduction for leaf in vector]
    is_one_array = all(len(vector) == 1 for reduction in wanted for vector in reduction)
    if not (is_one_array and can_share_a_pass(leaves, up_to)):
        return [_alone(reduction, dtype) for reduction in wanted]
    terms = [_terms(reduction).astype(dtype) for reduction in wanted]
    return in_one_pass(terms, [isinstance(reduction, Largest) for reduction in wanted])


def _alone(reduction: Product | Largest | Total, dtype: Any) -> Array:
    if isinstance(reduction, Total):
        return functools.reduce(jnp.add, [total(leaf.astype(dtype)) for leaf in reduction.vector])
    return dot(*reduction, dtype) if isinstance(reduction, Product) else max_abs(*reduction, dtype)


def _terms(reduction: Product | Largest | Total) -> Array:
    if isinstance(reduction, Product):
        return (jnp.conj(_widen(reduction.left[0])) * _widen(reduction.right[0])).real
    return jnp.abs(reduction.vector[0]) if isinstance(reduction, Largest) else reduction.vector[0]


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees. Leaves that are the same object cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def zero_where(masks: list[Array | None], vector: Vector) -> Vector:
    """None stands for a mask that is all False."""
    pairs = zip(masks, vector, strict=True)
    return [leaf if mask is None else jnp.where(mask, 0, leaf) for mask, leaf in pairs]


def _widen(leaf: Array) -> Array:
    return leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf
