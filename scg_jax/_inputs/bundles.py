"""Joins the arrays of x into one flat vector for each dtype.

Every stage of the solver is compiled once for each array that it sees, so it is shown few.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scg_jax._core.placement import may_be_sharded
from scg_jax._core.static_tree import is_traced

# An array stays apart if copying it would cost more than compiling for it.
LARGE, LARGE_SHARE = 2**16, 1 / 8  # entries, and of all entries

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Bundles:
    """Which arrays each bundle holds. A bundle of one is that array, in its own shape."""

    members: tuple[tuple[int, ...], ...]
    shapes: tuple[tuple[Shape, ...] | None, ...]  # of the members, where there are several

    @classmethod
    def singles(cls, count: int) -> "Bundles":
        return cls(tuple((place,) for place in range(count)), (None,) * count)

    @classmethod
    def of(cls, arrays: list[Any], may_join: list[bool], batch_axes: int = 0) -> "Bundles":
        shapes = [array.shape[batch_axes:] for array in arrays]
        total = sum(math.prod(shape) for shape in itertools.compress(shapes, may_join))
        groups: dict[Hashable, list[int]] = {}
        for place, (array, shape) in enumerate(zip(arrays, shapes, strict=True)):
            is_large = math.prod(shape) >= max(LARGE, LARGE_SHARE * total)
            joins = may_join[place] and not (is_large or may_be_sharded(array))
            groups.setdefault(str(array.dtype) if joins else place, []).append(place)
        members = tuple(map(tuple, groups.values()))
        own = (tuple(shapes[at] for at in group) if group[1:] else None for group in members)
        return cls(members, tuple(own))

    def join(self, arrays: list[Any]) -> list[Any]:
        """The arrays may have leading axes, which they keep."""
        groups = ([arrays[place] for place in group] for group in self.members)
        return list(map(join, groups, self.shapes))

    def separate(self, bundles: list[Any]) -> list[Any]:
        parts = itertools.chain(*map(separate, bundles, self.shapes))
        by_place = dict(zip(itertools.chain(*self.members), parts, strict=True))
        return [by_place[place] for place in range(len(by_place))]


def join(arrays: list[Any], shapes: tuple[Shape, ...] | None) -> Any:
    if shapes is None:
        return arrays[0]
    if all(isinstance(array, np.ndarray | np.generic) for array in arrays):
        return np.concatenate(list(map(_flat, arrays, shapes)), axis=-1)
    return _join(arrays, shapes)


def separate(bundle: Any, shapes: tuple[Shape, ...] | None) -> list[Any]:
    if shapes is None:
        return [bundle]
    if isinstance(bundle, jax.ShapeDtypeStruct):  # in a result of `eval_shape`
        return [jax.ShapeDtypeStruct(bundle.shape[:-1] + shape, bundle.dtype) for shape in shapes]
    if isinstance(bundle, np.ndarray):
        return _split(bundle, shapes)
    if is_traced(bundle) or bundle.sharding.num_devices > 1:
        return _split_on_device(bundle, shapes)
    # Each slice on the device would be a kernel to compile.
    with jax.core.eval_context(), jax.enable_x64(True):
        parts = _split(jax.device_get(bundle), shapes)
        return jax.device_put(parts, bundle.sharding if bundle.committed else None)


def _flat(array: Any, shape: Shape) -> Any:
    return array.reshape(*array.shape[: array.ndim - len(shape)], math.prod(shape))


@partial(jax.jit, static_argnums=1)
def _join(arrays: list[Any], shapes: tuple[Shape, ...]) -> jax.Array:
    return jnp.concatenate(list(map(_flat, arrays, shapes)), axis=-1)


def _split(bundle: Any, shapes: tuple[Shape, ...]) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    parts = (np if isinstance(bundle, np.ndarray) else jnp).split(bundle, ends, axis=-1)
    return [p.reshape(bundle.shape[:-1] + shape) for p, shape in zip(parts, shapes, strict=True)]


_split_on_device = jax.jit(_split, static_argnums=1)
