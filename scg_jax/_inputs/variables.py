"""Finds the variables in x0, and puts x back together for the user."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scg_jax._core.skeleton import Skeleton, split
from scg_jax._core.vectors import Vector
from scg_jax._inputs.models import is_inexact, is_model, is_numeric, variable_flags
from scg_jax._inputs.tables import to_array

_NUMBER = (int, float, complex, np.number)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How x is made of variables, of fixed arrays such as masks and keys, and of other leaves."""

    skeleton: Skeleton
    is_variable: tuple[bool, ...]

    def assemble(self, variables: list[Any], fixed: list[Any]) -> Any:
        sources = {True: iter(variables), False: iter(fixed)}
        return self.skeleton.fill([next(sources[flag]) for flag in self.is_variable])

    def variables_in(self, tree: Any) -> list[Any]:
        """The variables' leaves in a pytree shaped like x, whatever stands at the other leaves."""
        arrays = self.skeleton.at_holes(tree)
        return [array for array, flag in zip(arrays, self.is_variable, strict=True) if flag]

    def like_variables(self, name: str, output: Any, x: Vector) -> Vector:
        """Check what the user's function `name` returned in place of a pytree like x."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.variables_in(output)]
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must return a pytree with the structure of x0: {error}"
            ) from error
        for path, leaf, variable in zip(self.paths(), leaves, x, strict=True):
            if leaf.shape != variable.shape:
                raise ValueError(
                    f"{name} returned shape {leaf.shape} for x0{path}, "
                    f"which has shape {variable.shape}."
                )
        return optax.tree.cast_like(leaves, x)

    def paths(self) -> list[str]:
        """How error messages name each variable."""
        paths = zip(self.skeleton.hole_paths(), self.is_variable, strict=True)
        return [path for path, flag in paths if flag]


ONE_ARRAY = Layout(split(np.zeros(()))[1], (True,))


def find_variables(x0: Any, name: str) -> tuple[list[Any], list[Any], Layout]:
    """Split x0 into variables, fixed arrays and a layout."""
    if isinstance(x0, jax.Array) and is_numeric(x0) and x0.size:
        return [x0], [], ONE_ARRAY
    tree = numbers_to_arrays(x0)
    arrays, skeleton = split(tree)
    flags = variable_flags(tree, name)
    variables = [array for array, flag in zip(arrays, flags, strict=True) if flag]
    if not any(variable.size for variable in variables):
        raise ValueError(
            f"{name} holds no numbers to optimise: got {x0!r}. A class of your own must be a "
            "pytree, as jax.tree_util.register_dataclass makes it."
        )
    fixed = [array for array, flag in zip(arrays, flags, strict=True) if not flag]
    return variables, fixed, Layout(skeleton, tuple(flags))


def numbers_to_arrays(tree: Any) -> Any:
    """Turn each plain number, list of them or table into a NumPy array."""
    return jax.tree.map(_numbers_to_array, tree, is_leaf=_is_taken_whole)


def to_floats(variables: list[Any]) -> Vector:
    """Promote integers, and drop weak types, which would let dtypes drift inside the loop."""
    return list(map(_to_float, variables))


def _to_float(array: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if is_inexact(array) else float)
    if isinstance(array, np.ndarray | np.generic):
        with np.errstate(over="ignore"):
            return np.array(array, dtype)
    is_ready = array.dtype == dtype and not getattr(array, "weak_type", False)
    return array if is_ready else array.astype(dtype)


def _is_numbers(node: Any) -> bool:
    """Whether this is a plain number, or lists or tuples of them that form a block."""
    if type(node) not in (list, tuple):
        return isinstance(node, _NUMBER) and not isinstance(node, bool)
    if not node or not all(map(_is_numbers, node)):
        return False
    return len({np.shape(item) for item in node}) == 1


def _is_taken_whole(node: Any) -> bool:
    return _is_numbers(node) or is_model(node)


def _numbers_to_array(node: Any) -> Any:
    return np.asarray(node) if _is_numbers(node) else to_array(node)
