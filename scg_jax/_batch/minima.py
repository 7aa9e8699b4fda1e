"""Groups the results of a batch into distinct minima."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from scg_jax._batch.clusters import cluster
from scg_jax._batch.rows import take_rows
from scg_jax._core.placement import allows_transfers
from scg_jax._core.precision import Precision
from scg_jax._inputs.layout import Role
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, contents_of, to_iterate

ROWS_SHOWN = 10
RELATIVE = 1e-3  # the default tolerance in each variable
START_SHARE = 0.1  # of a typical start, which counts towards the size of a result


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """One of the `Minima`, with the same fields."""

    x: Any
    fun: Any
    count: int
    index: int
    undetermined: bool


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima:
    """Distinct minima, lowest first. Index or iterate for one at a time, or read whole columns.

    Attributes:
        fun: The lowest value found at each.
        count: How many starts reached each.
        index: For each, the start that found that value.
        undetermined: For each, that start's `undetermined`.
    """

    fun: np.ndarray
    count: np.ndarray
    index: np.ndarray
    undetermined: np.ndarray
    _batch: Result

    @property
    def x(self) -> Any:
        """The points, with a leading axis."""
        return self._x_at(self.index)

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, position: Any) -> Any:
        fun, count, index = self.fun[position], self.count[position], self.index[position]
        undetermined = self.undetermined[position]
        if np.ndim(index):
            return Minima(fun, count, index, undetermined, self._batch)
        return Minimum(self._x_at(index), fun, int(count), int(index), bool(undetermined))

    def __iter__(self) -> Iterator[Minimum]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        lines = [f"{len(self)} distinct minima from {self.count.sum()} successful starts"]
        lines.append(f"{'fun':>16}{'count':>9}{'index':>9}")
        rows = zip(self.fun[:ROWS_SHOWN], self.count, self.index, self.undetermined, strict=False)
        for fun, count, index, loose in rows:
            lines.append(f"{float(fun):16.8g}{count:9d}{index:9d}" + "  undetermined" * bool(loose))
        return "\n".join(lines + [f"{'...':>16}"] * (len(self) > ROWS_SHOWN))

    @allows_transfers
    def _x_at(self, index: Any) -> Any:
        x, _, _, structure, *_ = contents_of(self._batch.state)
        arrays = jax.tree.map(lambda leaf: take_rows(leaf, index), (x, structure.constants))
        return structure.layout.assemble(*arrays)


def find_minima(batch: Result, tol: float | None, by: str, weights: Any = None) -> Minima:
    """`weights` say how many finds each row stands for, if not one."""
    if by not in ("x", "fun"):
        raise ValueError(f'by must be "x" or "fun", got {by!r}.')
    if tol is not None and not (isinstance(tol, numbers.Real | jax.Array) and float(tol) >= 0):
        raise ValueError(f"tol must be None or a number >= 0, got {tol!r}.")
    if isinstance(batch.fun, jax.core.Tracer):
        raise TypeError("minima() has a length that depends on the data, so call it outside jit.")
    values, undetermined = jax.device_get((batch.fun, batch.undetermined))
    successes = np.flatnonzero(batch.success)
    order = successes[np.argsort(values[successes], kind="stable")]
    if not order.size:
        return Minima(values[:0], order, order, undetermined[:0], batch)
    x, _, _, structure, *_ = contents_of(batch.state)
    arrays = [values] if by == "fun" else _adjustable(structure.layout.arrays, x, structure)
    points = _as_real_rows(arrays, order)
    if tol is None:
        relative, floors = (
            _value_tolerance(batch) if by == "fun" else (RELATIVE, _floors(batch, order, points))
        )
        # On this scale, relative * (|x| + floor) is the same distance everywhere.
        points, tol = np.sign(points) * (np.log(np.abs(points) + floors) - np.log(floors)), relative
    leaders, counts = cluster(
        points, float(tol), None if weights is None else np.asarray(weights)[order]
    )
    index = order[leaders]
    return Minima(values[index], counts, index, undetermined[index], batch)


def _adjustable(to_arrays: Any, variables: list[Any], structure: ResultStructure) -> list[Any]:
    """Fixed arrays too, as each start may hold them at values of its own."""
    arrays = zip(
        to_arrays(variables, structure.constants), structure.layout.array_roles, strict=True
    )
    return [array for array, role in arrays if role is not Role.PASSED]


def _as_real_rows(leaves: list[Any], order: np.ndarray) -> np.ndarray:
    """A fixed entry that is not finite counts as 0."""
    blocks = [np.asarray(leaf)[order].reshape(len(order), -1) for leaf in leaves if leaf.size]
    parts = [part for b in blocks for part in ([b.real, b.imag] if np.iscomplexobj(b) else [b])]
    rows = np.hstack([part.astype(float) for part in parts])
    return np.where(np.isfinite(rows), rows, 0)


def _floors(batch: Result, order: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The size that each variable counts as having near 0, where the results are mere noise.

    It is that of its own starts, but never more than the size of x as a whole would allow.
    """
    x, _, _, structure, *_ = contents_of(batch.state)
    sizes, starts = np.abs(points), points
    if structure.origin is not None:
        arrays = _adjustable(structure.layout.gradient_arrays, structure.origin, structure)
        starts = _as_real_rows(arrays, order)
    whole = START_SHARE * _typical(np.abs(starts).max(axis=1))
    most = np.min(sizes.max(axis=1, keepdims=True) - sizes, axis=0) + whole
    # A start that was at its minimum already shows no unit.
    rounding = Precision.of(x, batch.fun.dtype).roundings(100) * sizes.max(axis=1)
    moved = np.abs(starts - points).max(axis=1) > rounding
    own = np.median(np.abs(starts) * moved[:, None], axis=0)
    largest = sizes.max(axis=0)  # stands in for an unknown unit, if it is clearly no noise
    guess = np.where(largest > RELATIVE * whole, largest, np.inf)
    return np.minimum(np.where(own > 0, own, guess), most)


def _value_tolerance(batch: Result) -> tuple[float, Any]:
    scalars = jax.vmap(lambda state: to_iterate(state).scalars)(batch.state)
    return max(100 * scalars.precision.eps, 1e-8), min(1, _typical(scalars.monitor.start_fun))


def _typical(values: Any) -> float:
    finite = np.abs(np.asarray(values)[np.isfinite(values)])
    return float(np.median(finite)) or float(finite.max()) if finite.any() else 1.0
