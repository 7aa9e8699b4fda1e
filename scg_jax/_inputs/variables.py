"""Finds the variables in x0, and bundles them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from scg_jax._core.static_tree import is_array, split
from scg_jax._core.vectors import Vector
from scg_jax._inputs.bundles import Bundles, join
from scg_jax._inputs.layout import ONE_ARRAY, Role, VariableLayout
from scg_jax._inputs.models import is_inexact, is_model, is_numeric, variable_flags
from scg_jax._inputs.tables import to_array

_NUMBER = (int, float, complex, np.number)


class Start(NamedTuple):
    """x0, taken apart."""

    variables: Vector
    constants: list[Any]
    layout: VariableLayout


def find_variables(x0: Any, name: str) -> Start:
    is_one_array = isinstance(x0, jax.Array) or (type(x0) is np.ndarray and is_array(x0))
    if is_one_array and is_numeric(x0) and x0.size:
        return Start(to_floats([x0]), [], ONE_ARRAY)
    tree = numbers_to_arrays(x0)
    arrays, static_tree = split(tree)
    flags = variable_flags(tree, name)
    variables = [array for array, flag in zip(arrays, flags, strict=True) if flag]
    if not any(variable.size for variable in variables):
        raise ValueError(
            f"{name} holds no numbers to optimise: got {x0!r}. A class of your own must be a "
            "pytree, as jax.tree_util.register_dataclass makes it."
        )
    constants = [array for array, flag in zip(arrays, flags, strict=True) if not flag]
    roles = tuple(Role.VARIABLE if flag else Role.PASSED for flag in flags)
    return Start(to_floats(variables), constants, VariableLayout.unbundled(static_tree, roles))


def bundled(start: Start, batch_axes: int) -> Start:
    """The start with its variables joined, as far as that pays. They must be apart as yet."""
    variables, constants, layout = start
    if len(variables) == 1:
        return start
    arrays, roles = layout.arrays(variables, constants), layout.roles
    masks = dict(zip(layout.variable_places, layout.masks(constants), strict=True))
    joined = Bundles.of(arrays, [role.is_variable for role in roles], batch_axes)
    own_variables = dict(zip(layout.variable_places, variables, strict=True))
    new_roles, variables, constants = [], [], []
    for members, shapes in zip(joined.members, joined.shapes, strict=True):
        role = Role.MASKED if any(roles[at] is Role.MASKED for at in members) else roles[members[0]]
        if role is Role.MASKED:
            own = [
                np.zeros(arrays[at].shape, bool) if masks[at] is None else masks[at]
                for at in members
            ]
            constants.append(join(own, shapes))
        if role.is_variable:  # where a mask holds it, a variable need not be what x shows
            variables.append(join([own_variables[at] for at in members], shapes))
        if role is not Role.VARIABLE:
            constants.append(join([arrays[at] for at in members], shapes))
        new_roles.append(role)
    return Start(variables, constants, VariableLayout(layout.static_tree, tuple(new_roles), joined))


def unbundled(start: Start) -> Start:
    """The reverse. All arrays of a bundle with a mask get one."""
    variables, constants, layout = start
    if not any(layout.bundles.shapes):
        return start
    arrays, roles = layout.arrays(variables, constants), layout.array_roles
    # A variable stands in for a mask where there is none.
    flags = [v if m is None else m for m, v in zip(layout.masks(constants), variables, strict=True)]
    masks = dict(zip(layout.variable_places, layout.separate(flags), strict=True))
    apart = VariableLayout.unbundled(layout.static_tree, roles)
    constants = []
    for place, (role, array) in enumerate(zip(roles, arrays, strict=True)):
        if role is not Role.VARIABLE:
            constants += [masks[place], array] if role is Role.MASKED else [array]
    return Start(apart.variables_among(arrays), constants, apart)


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
