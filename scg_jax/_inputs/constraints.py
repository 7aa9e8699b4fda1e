"""`Constraint`, and SciPy's three forms of one."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._inputs.tables import is_sparse

_FORMS = "a Constraint, SciPy's LinearConstraint, NonlinearConstraint or dict, or a list of them"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x, *args) <= upper`, entry by entry. Equal limits make an equality.

    Attributes:
        fun: Written with JAX. It gets the objective's `args`, and returns any pytree of reals.
        lower: A number, an array or a pytree like that output. None is no limit.
        upper: The same.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> disc = scg_jax.Constraint(lambda x: x @ x, upper=2)
        >>> result = scg_jax.minimize(jnp.sum, jnp.zeros(2), constraints=disc)
        >>> print(result.x.round(4), f"{result.multipliers[0]:.4f}")
        [-1. -1.] -0.5000
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = -np.inf
    upper: Any = np.inf


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    if given is None:
        return ()
    listed = given if isinstance(given, list | tuple) else [given]
    return tuple(_converted(item, f"constraints[{at}]") for at, item in enumerate(listed))


def _converted(item: Any, name: str) -> Constraint:
    if isinstance(item, Mapping):
        item = _from_dict(item, name)
    elif hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun")):
        item = _from_object(item, name)
    if not isinstance(item, Constraint):
        hint = " Write Constraint(fun, lower, upper)." if callable(item) else ""
        raise TypeError(f"constraints must be {_FORMS}, but {name} is {item!r}.{hint}")
    if not callable(item.fun):
        raise TypeError(f"In {name}, fun must be a function fun(x, *args), got {item.fun!r}.")
    return item


def _from_dict(item: Mapping[str, Any], name: str) -> Constraint:
    """As in SciPy, it has `args` of its own."""
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(item.get("fun")):
        raise ValueError(f'{name} must have a "type" of "eq" or "ineq", and a "fun"; got {item!r}.')
    upper = 0.0 if kind == "eq" else np.inf
    return Constraint(lambda x, *_: _as_rows(item["fun"](x, *item.get("args", ()))), 0.0, upper)


def _from_object(item: Any, name: str) -> Constraint:
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError(f"{name} has keep_feasible, but only bounds are kept at every step.")

    def rows(x: Any, *_: Any) -> Array:
        return _times(item.A, x, name) if hasattr(item, "A") else _as_rows(item.fun(x))

    return Constraint(rows, item.lb, item.ub)


def _as_rows(output: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(output))


def _times(matrix: Any, x: Any, name: str) -> Array:
    """x is taken in the order of `ravel_pytree`."""
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    if matrix.shape[1] != flat.size:
        raise ValueError(
            f"In {name}, A has {matrix.shape[1]} columns, but x0 has {flat.size} entries."
        )
    if not is_sparse(matrix):
        return jnp.matmul(np.asarray(matrix, flat.dtype), flat, precision="highest")
    entries = matrix.tocoo()
    terms = entries.data.astype(flat.dtype) * flat[entries.col]
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])
