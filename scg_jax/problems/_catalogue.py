"""Looks up a test function by name, and gives it a size."""

import dataclasses
import difflib
import numbers
from collections.abc import Callable

from jax import Array

from scg_jax.problems import (
    _arrowhead,
    _blocks,
    _chained,
    _dense,
    _dixmaan,
    _quadratic,
    _separable,
)
from scg_jax.problems._definition import Definition, point_of_size

_DEFINITIONS = {
    item.name: item
    for family in (_arrowhead, _blocks, _chained, _dense, _dixmaan, _quadratic, _separable)
    for item in vars(family).values()
    if isinstance(item, Definition)
}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A test function at one size.

    Attributes:
        fun: The objective. It is the same object at every size.
        x0: The standard start, in JAX's default float.
        minimum: The global minimum, or a local one if `unbounded`. None if none is known.
        minimizer: A point where `fun` takes that value, or None. There may be others.
        doubtful: Sources disagree on the formula or the start, and one reading was chosen.
        unbounded: `fun` has no lower bound.
    """

    name: str
    n: int
    fun: Callable[[Array], Array] = dataclasses.field(repr=False)
    x0: Array = dataclasses.field(repr=False)
    minimum: float | None
    minimizer: Array | None = dataclasses.field(repr=False)
    doubtful: bool
    unbounded: bool


def names(n: int | None = None) -> list[str]:
    """The names of all the problems, in alphabetical order, or of those that allow this `n`."""
    if n is None:
        return sorted(_DEFINITIONS)
    n = _as_size(n)
    return [name for name in names() if _DEFINITIONS[name].sizes.allow(n)]


def get(name: str, n: int = 120) -> Problem:
    """The problem of this name, in any letter case, with `n` variables.

    Every problem allows a positive multiple of 12.

    Example:
        >>> import scg_jax
        >>> problem = scg_jax.problems.get("arwhead", n=1000)
        >>> float(problem.fun(problem.x0)), problem.minimum
        (2997.0, 0.0)
    """
    definition, n = _find(name), _as_size(n)
    definition.sizes.require(definition.name, n)
    minimum = definition.minimum(n) if callable(definition.minimum) else definition.minimum
    return Problem(
        name=definition.name,
        n=n,
        fun=definition.fun,
        x0=point_of_size(definition.start, n),
        minimum=None if minimum is None else float(minimum),
        minimizer=None if definition.minimizer is None else point_of_size(definition.minimizer, n),
        doubtful=definition.doubtful,
        unbounded=definition.unbounded,
    )


def _find(name: str) -> Definition:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}.")
    key = name.lower()
    if key in _DEFINITIONS:
        return _DEFINITIONS[key]
    near = [known for known in names() if key in known] or difflib.get_close_matches(key, names())
    hint = f" Near matches: {', '.join(near[:5])}." if near else ""
    raise ValueError(f"No problem is named {name!r}.{hint} problems.names() lists them all.")


def _as_size(n: int) -> int:
    if isinstance(n, bool) or not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be an integer, got {n!r}.")
    return int(n)
