"""`hess_inv` and `standard_errors`, from the inverse Hessian over the solver's variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import flattening
from scg_jax._core.memory import require_memory
from scg_jax._core.static_tree import is_traced
from scg_jax._core.vectors import Vector
from scg_jax._inputs.layout import Role
from scg_jax._task.state import InverseHessian, State, contents_of


def whole_matrix(state: State) -> Array | None:
    """With rows and columns of 0 for the arrays of x that the solver never saw."""
    inverse = contents_of(state).inverse_hessian
    if inverse is None:
        return None
    (places, n), matrix = places_in_x(state), inverse.matrix
    if np.array_equal(places, np.arange(n)):
        return matrix
    require_memory(
        state.status.size * n**2 * matrix.dtype.itemsize,
        f"hess_inv over all {n:,} entries of x, the fixed ones included,",
        "standard_errors() does without it.",
    )
    blank = _blank(inverse, (n, n), matrix.dtype)
    return blank.at[..., places[:, None], places[None]].set(matrix)


def places_in_x(state: State) -> tuple[np.ndarray, int]:
    """Where each row of the solver's matrix lies among the real entries of x, and their number."""
    x, _, _, structure, *_ = contents_of(state)
    layout, batch = structure.layout, state.status.ndim
    arrays = jax.eval_shape(layout.arrays, x, structure.constants)
    ends = np.cumsum([0, *(_entries(array, batch) for array in arrays)])

    def places(at: int) -> np.ndarray:  # a row for the real parts, and one for any imaginary
        parts = 1 + jnp.issubdtype(arrays[at].dtype, jnp.complexfloating)
        return np.arange(ends[at], ends[at + 1]).reshape(parts, (ends[at + 1] - ends[at]) // parts)

    groups = layout.variables_among(layout.bundles.members)
    return np.concatenate([np.hstack(list(map(places, g))).ravel() for g in groups]), int(ends[-1])


def standard_errors(state: State, observations: Any) -> Any:
    x, _, _, structure, _, _, inverse, *_ = contents_of(state)
    if inverse is None:
        raise ValueError(
            "standard_errors() needs the Hessian, which a solve with hess_inv=True measures "
            "at its end. Solve, or resume from result.state, with that option."
        )
    if observations is not None:
        observations = checked_count(observations, state.status.shape)
    layout, batch = structure.layout, state.status.ndim
    arrays = layout.gradient_arrays(
        _errors(inverse, x, state.fun, observations), structure.constants
    )
    return layout.static_tree.fill(
        [
            _blank(inverse, array.shape[batch:], array.dtype) if role is Role.FROZEN else array
            for array, role in zip(arrays, layout.array_roles, strict=True)
        ]
    )


@jax.jit
def _errors(inverse: InverseHessian, x: Vector, fun: Array, observations: Array | None) -> Vector:
    if fun.ndim:
        return jax.vmap(_errors)(inverse, x, fun, observations)
    variances = jnp.diagonal(inverse.matrix)
    observations = inverse.observations if observations is None else observations
    if observations is not None:
        # For f = c r'r, H = 2c J'J, so s^2 (J'J)^-1 with s^2 = r'r / (m - p) is 2f H^-1 / (m - p).
        freedom = (observations - inverse.rank).astype(variances.dtype)
        scatter = (2 * fun if inverse.scatter is None else inverse.scatter).astype(freedom.dtype)
        scale = jnp.where((freedom > 0) & (scatter >= 0), scatter / freedom, jnp.nan)
        variances = jnp.where(variances == 0, 0, scale * variances)
    positive = variances > 0  # the root has no derivative at the others
    errors = jnp.where(positive, jnp.sqrt(jnp.where(positive, variances, 1)), variances)
    return flattening.unflatten(errors, x)


def _blank(inverse: InverseHessian, shape: tuple[int, ...], dtype: Any) -> Array:
    """What a fixed variable gets: 0, or NaN after a failure."""
    failed = jnp.reshape(inverse.rank < 0, inverse.rank.shape + (1,) * len(shape))
    return jnp.where(failed, jnp.nan, jnp.zeros(inverse.rank.shape + shape, dtype))


def _entries(array: Any, batch: int) -> int:
    if not isinstance(array.dtype, np.dtype):  # a PRNG key
        return 0
    return flattening.size([jax.ShapeDtypeStruct(array.shape[batch:], array.dtype)])


def checked_count(observations: Any, shape: tuple[int, ...]) -> Array:
    count = observations if is_traced(observations) else np.asarray(observations)
    is_count = count.dtype.kind in "iuf" and (is_traced(count) or np.all(count >= 1))
    if not is_count or count.shape not in ((), shape):
        raise ValueError(
            "observations must be the number of squares in the sum, or for a batch one such for "
            f"each start; got {observations!r}."
        )
    return (jnp if is_traced(count) else np).broadcast_to(count, shape)
