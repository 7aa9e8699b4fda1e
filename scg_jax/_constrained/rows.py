"""The entries of all constraints as the rows of one array, and the way back."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core.static_tree import StaticTree, is_array, is_traced, split
from scg_jax._inputs.arguments import check_signature
from scg_jax._inputs.constraints import Constraint
from scg_jax._inputs.tables import to_array


@dataclasses.dataclass(frozen=True)
class RowLayout:
    static_tree: StaticTree  # of a list with each constraint's output
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, outputs: list[Any]) -> "RowLayout":
        arrays, static_tree = split(outputs)
        return cls(static_tree, tuple(array.shape for array in arrays))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def assemble(self, rows: Any) -> list[Any]:
        """The last axis has the rows, and any others are a batch's."""
        return self.static_tree.fill(self.separate(rows))

    def separate(self, rows: Any) -> list[Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return [
            rows[..., end - math.prod(shape) : end].reshape(rows.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def name(self, row: int) -> str:
        for path, shape in zip(self.static_tree.hole_paths(), self.shapes, strict=True):
            if row < math.prod(shape):
                index = ", ".join(map(str, np.unravel_index(row, shape)))
                which, _, rest = path.partition("]")
                entry = rest + f"[{index}]" * bool(shape)
                return f"entry {entry} of " * bool(entry) + f"constraints{which}]"
            row -= math.prod(shape)
        raise IndexError(row)


def outputs_of(constraints: tuple[Constraint, ...], x: Any, args: tuple[Any, ...]) -> list[Any]:
    def checked(at: int, leaf: Any) -> Array:
        is_number = isinstance(leaf, numbers.Number) or is_array(leaf)
        if is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return jnp.asarray(leaf)
        raise TypeError(
            f"constraints[{at}] must return real floating-point numbers, but returned {leaf!r}. "
            "For a < b, return a - b with upper=0; for a complex number, return its two parts."
        )

    outputs = []
    for at, constraint in enumerate(constraints):
        check_signature(constraint.fun, f"constraints[{at}] is called as fun(x, *args)", x, args)
        if (output := constraint.fun(x, *args)) is None:
            raise TypeError(f"constraints[{at}] returned None.")
        outputs.append(jax.tree.map(lambda leaf, at=at: checked(at, leaf), output))
    return outputs


def as_rows(constraints: tuple[Constraint, ...], outputs: list[Any], dtype: Any) -> list[Array]:
    """The values, the lower limits and the upper."""
    columns: tuple[list[Any], ...] = ([], [], [])
    for at, (constraint, output) in enumerate(zip(constraints, outputs, strict=True)):
        name, leaves = f"constraints[{at}]", jax.tree.leaves(output)
        lowers = _for_each_leaf(f"In {name}, lower", constraint.lower, output, -np.inf)
        uppers = _for_each_leaf(f"In {name}, upper", constraint.upper, output, np.inf)
        for leaf, lower, upper in zip(leaves, lowers, uppers, strict=True):
            _check_limits(name, lower, upper)
            for column, part in zip(columns, (leaf, lower, upper), strict=True):
                column.append(jnp.broadcast_to(jnp.asarray(part, dtype), leaf.shape).ravel())
    return [jnp.concatenate(column or [jnp.zeros(0, dtype)]) for column in columns]


def _for_each_leaf(name: str, limit: Any, output: Any, default: float) -> list[Any]:
    """A number, an array or None holds for all of the output that lies below it."""
    found: list[Any] = []

    def descend(node: Any, part: Any) -> None:
        node = to_array(node)
        if not (node is None or is_array(part) or jax.tree_util.all_leaves([node])):
            if isinstance(node, list | tuple) and isinstance(part, list | tuple):
                node, part = list(node), list(part)
            jax.tree.map(descend, node, part, is_leaf=lambda child: child is not node)
            return
        traced = any(map(is_traced, jax.tree.leaves(node)))
        array = jnp.asarray(node) if traced else np.asarray(default if node is None else node)
        if not (is_array(array) and jnp.isdtype(array.dtype, ("integral", "real floating"))):
            raise TypeError(f"got {node!r}")
        for leaf in jax.tree.leaves(part):
            fitted = array.reshape(()) if array.size == 1 else array
            pairs = zip(fitted.shape[::-1], leaf.shape[::-1], strict=False)
            if fitted.ndim > leaf.ndim or any(own not in (1, size) for own, size in pairs):
                raise ValueError(f"it has shape {array.shape}, and the output {leaf.shape}")
            found.append(fitted)

    try:
        descend(limit, output)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be None, a real number or a pytree like the output of fun: {error}."
        ) from error
    return found


def _check_limits(name: str, lower: Any, upper: Any) -> None:
    if is_traced(lower) or is_traced(upper):
        return
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"{name} must satisfy lower <= upper, lower < inf and upper > -inf, with no NaN, but "
            f"lower is {lower} and upper is {upper}."
        )
