"""Applies the option `fixed`: a whole leaf becomes a constant, and any other gets a mask."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.static_tree import is_traced
from scg_jax._inputs.layout import Role, VariableLayout
from scg_jax._inputs.variables import Start

FEW_FIXED = 64  # entries


def apply_fixed(start: Start, fixed: Any) -> Start:
    """The start with just these variables fixed, whichever were before. It is not bundled."""
    roles = start.layout.roles
    if fixed is None and Role.MASKED not in roles and Role.FROZEN not in roles:
        return start
    arrays = start.layout.arrays(start.variables, start.constants)
    roles = tuple(role if role is Role.PASSED else Role.VARIABLE for role in roles)
    released = VariableLayout.unbundled(start.layout.static_tree, roles)
    masks = iter(_masks(fixed, released, released.variables_among(arrays)))
    new_roles, constants = [], []
    for role, array in zip(roles, arrays, strict=True):
        if role is Role.VARIABLE:
            role = _role_under(mask := next(masks))
        if role is not Role.VARIABLE:
            constants += [mask, array] if role is Role.MASKED else [array]
        new_roles.append(role)
    layout = VariableLayout.unbundled(released.static_tree, new_roles)
    variables = layout.variables_among(arrays)
    if not any(variable.size for variable in variables):
        raise ValueError("fixed holds every variable, which leaves nothing to optimise.")
    return Start(variables, constants, layout)


def with_masks_for_small_leaves(start: Start) -> Start:
    """If the frozen arrays are small, masks hold them, so that any choice is one program."""
    variables, constants, layout = start
    if Role.FROZEN not in layout.roles:
        return start
    arrays, masks = layout.arrays(variables, constants), held_in(start)
    frozen = [a for a, role in zip(arrays, layout.roles, strict=True) if role is Role.FROZEN]
    is_small = sum(array.size for array in frozen) <= FEW_FIXED
    if not (is_small and {a.dtype for a in frozen} <= {v.dtype for v in variables}):
        return start
    roles, constants = [], []
    for role, array, mask in zip(layout.roles, arrays, masks, strict=True):
        roles.append(role if role is Role.PASSED else Role.MASKED)
        constants += [array] if mask is None else [np.broadcast_to(mask, array.shape), array]
    layout = VariableLayout.unbundled(layout.static_tree, roles)
    return Start(layout.variables_among(arrays), constants, layout)


def holds_the_same(first: Start, second: Start) -> bool:
    """Whether the two are known to fix the same variables. A traced mask is not known."""

    def is_same(mask: Any, other: Any) -> bool:
        is_known = not (is_traced(mask) or is_traced(other))
        return mask is other or (is_known and bool(np.all(np.asarray(mask) == np.asarray(other))))

    return all(map(is_same, held_in(first), held_in(second)))


def held_in(start: Start) -> list[Any]:
    """For each array, a mask or one flag; or None if it is never a variable."""
    layout, flags = start.layout, {Role.VARIABLE: False, Role.FROZEN: True, Role.PASSED: None}
    masks = dict(zip(layout.variable_places, layout.masks(start.constants), strict=True))
    return [flags.get(role, masks.get(place)) for place, role in enumerate(layout.roles)]


def _masks(fixed: Any, layout: VariableLayout, variables: list[Any]) -> list[Any]:
    try:
        given = [_as_booleans(mask) for mask in layout.for_each_variable(fixed)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"fixed must be a pytree of booleans like x0, with all of its keys: {error}."
        ) from error
    return list(map(_broadcast, given, variables, layout.paths()))


def _as_booleans(mask: Any) -> Any:
    traced = any(map(is_traced, jax.tree.leaves(mask)))
    array = jnp.asarray(mask) if traced else np.array(False if mask is None else mask)
    if array.dtype != bool:
        raise TypeError(f"got {mask!r}")
    return array


def _broadcast(mask: Any, variable: Any, path: str) -> Any:
    try:
        return mask.__array_namespace__().broadcast_to(mask, variable.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"fixed has shape {mask.shape} for x0{path}, which has shape {variable.shape}."
        ) from error


def _role_under(mask: Any) -> Role:
    if is_traced(mask):
        return Role.MASKED
    if not mask.any():
        return Role.VARIABLE
    return Role.FROZEN if mask.all() else Role.MASKED
