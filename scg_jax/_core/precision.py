"""The size and the floating-point facts of one problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from scg_jax._core.vectors import Vector


@dataclasses.dataclass(frozen=True)
class Precision:
    size: int  # the number of variables
    dtype: Any  # of the solver's scalars: the widest in the problem, and at least float32
    eps: float  # these three belong to the narrowest
    tiny: float
    huge: float

    @classmethod
    def of(cls, x: Vector, value_dtype: Any) -> "Precision":
        infos = [jnp.finfo(leaf.dtype) for leaf in x if leaf.size] + [jnp.finfo(value_dtype)]
        return cls(
            size=sum(leaf.size for leaf in x),
            dtype=jnp.dtype("float64" if any(info.bits == 64 for info in infos) else "float32"),
            eps=max(float(info.eps) for info in infos),
            tiny=max(float(info.tiny) for info in infos),
            huge=min(float(info.max) for info in infos),
        )

    def roundings(self, count: float) -> float:
        """`count` rounding errors as a relative size, but never over half of the digits."""
        return min(count * self.eps, self.eps**0.5)


def is_x64() -> bool:
    """In this thread, as a setting made by `with` belongs to one."""
    return bool(jax.dtypes.canonicalize_dtype(float) == jnp.float64)
