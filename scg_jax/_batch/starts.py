"""Starting points that cover a box evenly."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.placement import allows_transfers
from scg_jax._inputs.variables import numbers_to_arrays


@allows_transfers
def sample_starts(lower: Any, upper: Any, count: int, seed: int = 0) -> Any:
    """Draw `count` well-spread starts from the box lower <= x <= upper, for `multistart`.

    They are a scrambled Sobol sequence, which leaves smaller gaps than independent draws. Past
    its limit of 21,201 variables they are a Latin hypercube.

    Args:
        lower: A pytree shaped like x, or a number if `upper` gives the shape.
        upper: Likewise. Each leaf is broadcast against that of `lower`.
        count: The number of starts, which becomes the leading axis of every leaf.
        seed: The same seed gives the same starts.

    Example:
        >>> import scg_jax
        >>> scg_jax.sample_starts([-5, 0], [10, 15], 64).shape
        (64, 2)
    """
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"count must be an integer >= 1, got {count!r}.")
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer, got {seed!r}.")
    lower, upper = _same_structure(numbers_to_arrays(lower), numbers_to_arrays(upper))
    named, treedef = jax.tree.flatten_with_path(lower)
    boxes = [
        _checked_box(jax.tree_util.keystr(path), low, high)
        for (path, low), high in zip(named, jax.tree.leaves(upper), strict=True)
    ]
    sizes = [low.size for low, _, _ in boxes]
    shares = np.split(_unit_cube(count, sum(sizes), seed), np.cumsum(sizes)[:-1], axis=1)
    return treedef.unflatten(
        jnp.asarray(low + (high - low) * share.reshape(count, *low.shape), dtype)
        for (low, high, dtype), share in zip(boxes, shares, strict=True)
    )


def _same_structure(lower: Any, upper: Any) -> tuple[Any, Any]:
    structures: tuple[Any, Any] = jax.tree.structure(lower), jax.tree.structure(upper)
    if jax.tree_util.treedef_is_leaf(structures[0]):
        return jax.tree.map(lambda _: lower, upper), upper
    if jax.tree_util.treedef_is_leaf(structures[1]):
        return lower, jax.tree.map(lambda _: upper, lower)
    if structures[0] != structures[1]:
        raise ValueError(f"lower and upper differ in structure: {structures[0]}, {structures[1]}.")
    return lower, upper


def _checked_box(path: str, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The limits in float64, and the dtype for the starts: that of a limit given as an array."""
    if np.iscomplexobj(lower) or np.iscomplexobj(upper):
        raise TypeError(f"lower{path} and upper{path} must be real.")
    try:
        low, high = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    except ValueError as error:
        raise ValueError(f"lower{path} and upper{path} differ in shape: {error}") from error
    if not (np.isfinite(high - low).all() and (low <= high).all()):
        raise ValueError(f"lower{path} and upper{path} must be finite, with lower <= upper.")
    shaped = [limit.dtype for limit in (lower, upper) if limit.ndim] or [lower.dtype, upper.dtype]
    floats = [jax.dtypes.canonicalize_dtype(d) for d in shaped if jnp.issubdtype(d, jnp.floating)]
    return low, high, jnp.result_type(*floats, float)


def _unit_cube(count: int, dimension: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc  # takes a second to import, which most users need not pay

    if dimension > qmc.Sobol.MAXDIM:
        return qmc.LatinHypercube(dimension, rng=seed).random(count)
    return qmc.Sobol(dimension, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
