"""A batch of tasks, in which each array keeps only the batch axes that it varies along."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._task.result import Result
from scg_jax._task.task import Task


@dataclasses.dataclass(frozen=True)
class TaskBatch:
    treedef: Any
    leaves: list[Array]
    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]  # for each leaf, along each axis of `shape`
    _solvers: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, index: Array) -> Task:
        """The task at a flat index. With an array of indices, the varying leaves get its axis."""
        position = jnp.unravel_index(index, self.shape) if len(self.shape) > 1 else (index,)

        def pick(leaf: Array, varies: tuple[bool, ...]) -> Array:
            where = tuple(part for part, flag in zip(position, varies, strict=True) if flag)
            return leaf.at[where].get(mode="clip") if where else leaf

        return self.treedef.unflatten(list(map(pick, self.leaves, self.varies)))

    def solve_one(self, task: Task) -> Result:
        """`task.run()`. JAX traces it before a vmap rule applies, which can then use that trace."""
        treedef: Any
        leaves, treedef = jax.tree.flatten(task)

        def solve_one(leaves: list[Array]) -> Result:
            return treedef.unflatten(leaves).run()

        return self._solvers.setdefault(treedef, jax.jit(solve_one))(leaves)

    def over(self, index: Array) -> Callable[..., Any]:
        """`apply(function, *lanes)`, which maps `function(task, *lanes)` over these tasks."""
        leaves = jax.tree.leaves(self.at(index))
        flat = TaskBatch(self.treedef, leaves, index.shape, tuple((any(v),) for v in self.varies))
        return flat.over_all

    def over_all(self, function: Callable[..., Any], *lanes: Any) -> Any:
        def mapped(leaves: list[Array], *lanes: Any) -> Any:
            return function(self.treedef.unflatten(leaves), *lanes)

        for axis in reversed(range(len(self.shape))):
            in_axes = [0 if varies[axis] else None for varies in self.varies]
            mapped = jax.vmap(mapped, (in_axes, *[0] * len(lanes)), axis_size=self.shape[axis])
        return jax.tree.map(self._shard_like_batch, mapped(self.leaves, *lanes))

    def _shard_like_batch(self, output: Array) -> Array:
        """On an Explicit mesh, what is the same in all lanes comes out of vmap unsharded."""
        names: list[Any] = [None] * len(self.shape)
        for leaf, varies in zip(self.leaves, self.varies, strict=True):
            axes = [axis for axis, flag in enumerate(varies) if flag]
            for axis, name in zip(axes, jax.typeof(leaf).sharding.spec, strict=False):
                names[axis] = names[axis] or name
        if not any(names):
            return output
        return jax.sharding.reshard(
            output, jax.P(*names, *tuple(jax.typeof(output).sharding.spec)[len(names) :])
        )

    def example(self) -> Task:
        """One task, with types in place of arrays. A ShapeDtypeStruct would narrow 64-bit data."""
        shapes = [
            jax.core.ShapedArray(leaf.shape[sum(varies) :], leaf.dtype)
            for leaf, varies in zip(self.leaves, self.varies, strict=True)
        ]
        return self.treedef.unflatten(shapes)

    def shapes_of(self, function: Callable[[Task], Any]) -> Any:
        """Of its output for one task. JAX would keep the task's structure if it were an input."""
        leaves = jax.tree.leaves(self.example())
        return jax.eval_shape(lambda leaves: function(self.treedef.unflatten(leaves)), leaves)

    def shared(self) -> Task:
        """One task, which says in place of each array whether all tasks share it."""
        return self.treedef.unflatten([not any(varies) for varies in self.varies])

    def is_sharded(self) -> bool:
        """Whether the arrays may be spread over devices, so that picking lanes would move data."""
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in self.leaves]
        return any(
            mesh.shape[name] > 1
            for mesh in meshes
            for name in mesh.axis_names
            if name not in mesh.manual_axes
        )
