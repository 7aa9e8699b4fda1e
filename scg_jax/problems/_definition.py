"""How a test function is written down, for every size at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Formula = Callable[[Array], Array]
# A number for every entry, a tuple to cycle through, or a function of i = 1..n and n.
Point = float | tuple[float, ...] | Callable[[np.ndarray, int], Any]


class Sizes(NamedTuple):
    smallest: int = 1
    multiple_of: int = 1

    def allow(self, n: int) -> bool:
        return n >= self.smallest and n % self.multiple_of == 0

    def require(self, name: str, n: int) -> None:
        if not self.allow(n):
            multiple = f" and a multiple of {self.multiple_of}" if self.multiple_of > 1 else ""
            nearest = max(self.smallest, n - n % self.multiple_of)
            raise ValueError(
                f"For {name}, n must be at least {self.smallest}{multiple}, got {n}. "
                f"Try n={nearest}."
            )


@dataclasses.dataclass(frozen=True)
class Definition:
    name: str
    fun: Formula
    sizes: Sizes
    start: Point
    minimum: float | Callable[[int], float] | None = None
    minimizer: Point | None = None
    doubtful: bool = False
    unbounded: bool = False


def define(
    start: Point,
    minimum: float | Callable[[int], float] | None = None,
    minimizer: Point | None = None,
    *,
    smallest: int = 1,
    multiple_of: int = 1,
    **flags: bool,
) -> Callable[[Formula], Definition]:
    """Turn a formula into a `Definition` of the same name."""
    sizes = Sizes(max(smallest, multiple_of), multiple_of)

    def decorate(formula: Formula) -> Definition:
        @functools.wraps(formula)
        def fun(x: Array) -> Array:
            x = jnp.asarray(x)
            if x.ndim != 1:
                raise ValueError(f"{formula.__name__} takes a vector, got shape {x.shape}.")
            sizes.require(formula.__name__, len(x))
            return formula(x.astype(jnp.result_type(x, float)))

        return Definition(formula.__name__, fun, sizes, start, minimum, minimizer, **flags)

    return decorate


def point_of_size(point: Point, n: int) -> Array:
    entries = point(np.arange(1.0, n + 1), n) if callable(point) else point
    return jnp.asarray(np.resize(np.asarray(entries, float), n))


def leading(*entries: float, rest: float) -> Point:
    return lambda i, n: np.concatenate([entries, np.full(n - len(entries), rest)])


def ending(last: Callable[[int], float], rest: float) -> Point:
    return lambda i, n: np.where(i == n, last(n), rest)


def largest_real_root(*coefficients: float) -> float:
    roots = np.roots(coefficients)
    return float(roots[np.isreal(roots)].real.max())


def indices(x: Array) -> Array:
    """1, ..., n in the dtype of x."""
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)
