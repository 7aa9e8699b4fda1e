"""On which devices arrays lie."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def is_cpu(device: Any) -> bool:
    """None stands for the default device."""
    chosen = device or jax.config.jax_default_device or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def home_of(inputs: Any) -> Any:
    """The one device that any of these arrays is committed to, if there is one."""
    devices = {device for a in _arrays_in(inputs) if a.committed for device in a.devices()}
    return devices.pop() if len(devices) == 1 else None


def sharding_of(inputs: Any) -> Any:
    """The first sharding that spans devices or is Explicit, or None."""
    shardings = (array.sharding for array in _arrays_in(inputs))
    return next((s for s in shardings if s.num_devices > 1 or _is_explicit(s)), None)


def may_be_sharded(array: Any) -> bool:
    if not isinstance(array, jax.Array):
        return False
    if not isinstance(array, jax.core.Tracer):
        return not array.is_fully_replicated
    sharding = jax.typeof(array).sharding  # which says nothing of an Auto axis
    return any(sharding.spec) or any(sharding.mesh.shape[a] > 1 for a in sharding.mesh.auto_axes)


def on_mesh_of(sharding: Any) -> Any:
    """Unless an Explicit mesh is set, new zeros have no sharding."""
    return jax.set_mesh(sharding.mesh) if _is_explicit(sharding) else contextlib.nullcontext()


def allows_transfers(function: Function) -> Function:
    """For a way into the package, which moves limits, flags and a batch's chunks on purpose."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        with jax.transfer_guard("allow") if has_transfer_guard() else contextlib.nullcontext():
            return function(*args, **keywords)

    cast(Any, call).__kwdefaults__ = function.__kwdefaults__
    return cast(Function, call)


def has_transfer_guard() -> bool:
    """Whether one is set, even if it is lifted for now. Asking is far quicker than lifting it."""
    config: Any = jax.config
    return bool(
        config.jax_transfer_guard_host_to_device
        or config.jax_transfer_guard_device_to_host
        or config.jax_transfer_guard_device_to_device
    )


def to_host(array: jax.Array) -> Any:
    """As Python numbers."""
    return np.asarray(array).tolist()


def without_compiling(function: Callable[..., Any], like: Any, *others: Any) -> Any:
    """`function(like, *others)`, by NumPy where that is possible. It is placed as `like` is."""
    arrays = _arrays_in((like, others))
    if any(isinstance(a, jax.core.Tracer) or not a.is_fully_addressable for a in arrays):
        return function(like, *others)
    found = function(*jax.device_get((like, *others)))
    if not isinstance(like, jax.Array):
        return found
    with jax.core.eval_context():
        return jax.device_put(found, like.sharding if like.committed else None)


def _arrays_in(inputs: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]


def _is_explicit(sharding: Any) -> bool:
    return isinstance(sharding, jax.NamedSharding) and bool(sharding.mesh.explicit_axes)
