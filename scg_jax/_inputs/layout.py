"""Puts the user's x together from the solver's variables and the arrays that stay constant."""

import dataclasses
import enum
import itertools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.static_tree import StaticTree, is_array, split
from scg_jax._core.vectors import Vector, zero_where
from scg_jax._inputs import bundles
from scg_jax._inputs.bundles import Bundles
from scg_jax._inputs.tables import to_array


class Role(enum.Enum):
    """What becomes of one array of x0, or of a bundle of them."""

    VARIABLE = enum.auto()
    MASKED = enum.auto()  # a variable with fixed entries: its constants are the mask and the start
    FROZEN = enum.auto()  # wholly fixed, and so a constant
    PASSED = enum.auto()  # never a variable, such as a key

    @property
    def is_variable(self) -> bool:
        return self in (Role.VARIABLE, Role.MASKED)


@dataclasses.dataclass(frozen=True)
class VariableLayout:
    """The structure of x, how its arrays are bundled, and the role of each bundle."""

    static_tree: StaticTree
    roles: tuple[Role, ...]
    bundles: Bundles
    # Places of arrays that are wholly fixed, yet among the variables. A history hides their rows.
    wholly_masked: frozenset[int] = frozenset()

    @classmethod
    def unbundled(cls, static_tree: StaticTree, roles: Iterable[Role]) -> "VariableLayout":
        roles = tuple(roles)
        return cls(static_tree, roles, Bundles.singles(len(roles)))

    @property
    def array_roles(self) -> list[Role]:
        pairs = zip(self.bundles.members, self.roles, strict=True)
        by_place = {place: role for members, role in pairs for place in members}
        return [by_place[place] for place in range(len(by_place))]

    @property
    def variable_places(self) -> list[int]:
        """Those among the arrays of x that the variables hold, in the variables' order."""
        return list(itertools.chain(*self.variables_among(self.bundles.members)))

    def assemble(self, variables: list[Any], constants: list[Any]) -> Any:
        """x."""
        return self.static_tree.fill(self.arrays(variables, constants))

    def assemble_path(self, path: list[Any], x: list[Any], constants: list[Any], axis: int) -> Any:
        """The x of a history that has its rows along `axis`, and ends at the variables `x`."""
        arrays = self.arrays(path, constants, axis)
        last = self.arrays(x, constants) if self.wholly_masked else []
        for place in self.wholly_masked:
            arrays[place] = last[place]
        return self.static_tree.fill(arrays)

    def assemble_gradient(self, variables: list[Any], constants: list[Any]) -> Any:
        """A pytree like x that is 0 in its frozen arrays."""
        return self.static_tree.fill(self.gradient_arrays(variables, constants))

    def arrays(
        self, variables: list[Any], constants: list[Any], axis: int | None = None
    ) -> list[Any]:
        def array(variable: Any, constant: Any, mask: Any) -> Any:
            if mask is None:
                return constant if variable is None else variable
            if axis is not None:
                mask, constant = jnp.expand_dims(mask, axis), jnp.expand_dims(constant, axis)
            return jnp.where(mask, constant, variable)

        return self.bundles.separate([array(*p) for _, *p in self._parts(variables, constants)])

    def gradient_arrays(self, variables: list[Any], constants: list[Any]) -> list[Any]:
        def array(role: Role, variable: Any, constant: Any) -> Any:
            if role.is_variable:
                return variable
            return jnp.zeros_like(constant) if role is Role.FROZEN else constant

        return self.bundles.separate([array(*p) for *p, _ in self._parts(variables, constants)])

    def masks(self, constants: list[Any]) -> list[Any]:
        """For each variable, the mask of its fixed entries, or None."""
        return self.variables_among([mask for *_, mask in self._parts([], constants)])

    def _parts(self, variables: list[Any], constants: list[Any]) -> Iterator[tuple[Any, ...]]:
        """The role, variable, constant and mask of each bundle; None for those that it lacks."""
        variables_left, constants_left = iter(variables), iter(constants)
        for role in self.roles:
            variable = next(variables_left, None) if role.is_variable else None
            mask = next(constants_left) if role is Role.MASKED else None
            constant = None if role is Role.VARIABLE else next(constants_left)
            yield role, variable, constant, mask

    def variables_among(self, items: Iterable[Any]) -> list[Any]:
        """Given an item for each bundle, those of the variables."""
        return [item for item, role in zip(items, self.roles, strict=True) if role.is_variable]

    def variables_in(self, tree: Any) -> list[Any]:
        """What a pytree shaped like x has at the `variable_places`, whatever is at the others."""
        leaves = self.static_tree.at_holes(tree)
        return [leaves[place] for place in self.variable_places]

    def join(self, arrays: list[Any], broadcasts: bool = False) -> Vector:
        """Variables, from an array for each of the `variable_places`."""
        left, variables = iter(arrays), []
        for shapes in self.variables_among(self.bundles.shapes):
            own = [next(left) for _ in shapes or [()]]
            if broadcasts and shapes:
                pairs = zip(own, shapes, strict=True)
                own = [a.__array_namespace__().broadcast_to(a, shape) for a, shape in pairs]
            variables.append(bundles.join(own, shapes))
        return variables

    def separate(self, variables: list[Any]) -> list[Any]:
        """The reverse."""
        kinds = self.variables_among(self.bundles.shapes)
        return list(itertools.chain(*map(bundles.separate, variables, kinds)))

    def kinds_in(self, variables: list[Any]) -> list[Any]:
        """The shape and dtype at each of the `variable_places`."""
        pairs = zip(variables, self.variables_among(self.bundles.shapes), strict=True)
        return [
            jax.ShapeDtypeStruct(shape, variable.dtype)
            for variable, shapes in pairs
            for shape in shapes or [variable.shape]
        ]

    def for_each_variable(self, prefix: Any) -> list[Any]:
        """A number, an array or None in the prefix holds for all of x that lies below it."""
        found: dict[int, Any] = {}

        def descend(node: Any, places: Any) -> None:
            node = to_array(node)
            whole = node is None or isinstance(node, numbers.Number) or is_array(node)
            if whole or isinstance(places, int):
                found.update(dict.fromkeys(jax.tree.leaves(places), node))
                return
            if jax.tree_util.all_leaves([node]):
                raise ValueError(f"{node!r} is neither a number nor a pytree")
            jax.tree.map(descend, node, places, is_leaf=lambda child: child is not node)

        places = self.static_tree.treedef.unflatten(range(len(self.static_tree.leaves)))
        descend(prefix, places)
        return [found[place] for place in self.variables_in(places)]

    def as_gradient(self, name: str, output: Any, x: Vector, constants: list[Any]) -> Vector:
        """Check what the user's function `name` returned, and zero its fixed entries."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.variables_in(output)]
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must return a pytree with the structure of x0: {error}"
            ) from error
        kinds = self.kinds_in(x)
        for path, leaf, variable in zip(self.paths(), leaves, kinds, strict=True):
            if leaf.shape != variable.shape:
                raise ValueError(
                    f"{name} returned shape {leaf.shape} for x0{path}, "
                    f"which has shape {variable.shape}."
                )
        cast = [leaf.astype(kind.dtype) for leaf, kind in zip(leaves, kinds, strict=True)]
        return zero_where(self.masks(constants), self.join(cast))

    def paths(self) -> list[str]:
        """How error messages name each of the `variable_places`."""
        paths = self.static_tree.hole_paths()
        return [paths[place] for place in self.variable_places]


ONE_ARRAY = VariableLayout.unbundled(split(np.zeros(()))[1], (Role.VARIABLE,))
