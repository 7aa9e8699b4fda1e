"""A branch for accelerators that a machine without one traces only if it lowers for them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from scg_jax._core.placement import is_cpu
from scg_jax._core.precision import is_x64
from scg_jax._core.vectors import Tree


def _call(*leaves: Any, function: Callable[..., list[Any]], types: Any) -> list[Any]:
    return function(*leaves)


_deferred = Primitive("traced_when_lowered")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))


def by_platform(on_cpu: Callable[..., Tree], elsewhere: Callable[..., Tree], *inputs: Any) -> Tree:
    """Neither may close over a tracer, and the result can be neither batched nor differentiated."""
    leaves, treedef = jax.tree.flatten(inputs)
    on_cpu, x64 = jax.jit(on_cpu), is_x64()
    traced = on_cpu.trace(*inputs)
    types, outputs = tuple(traced.jaxpr.out_avals), jax.tree.structure(traced.out_info)

    def on_leaves(*leaves: Any) -> list[Any]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(elsewhere(*jax.tree.unflatten(treedef, leaves)))

    def deferred(*inputs: Any) -> Tree:
        found = _deferred.bind(*jax.tree.leaves(inputs), function=on_leaves, types=types)
        return jax.tree.unflatten(outputs, found)

    # Effects and meshes must be known while the enclosing program is traced.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    has_mesh |= not all(jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    can_wait = is_cpu(None) and not (traced.jaxpr.effects or has_mesh)
    other = deferred if can_wait else elsewhere
    return jax.lax.platform_dependent(*inputs, cpu=on_cpu, default=other)
