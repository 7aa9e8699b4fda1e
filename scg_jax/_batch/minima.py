"""Groups the results of a batch into distinct minima."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from scg_jax._batch.rows import take_rows
from scg_jax._core.placement import allows_transfers
from scg_jax._inputs.layout import Role
from scg_jax._task.result import Result
from scg_jax._task.state import contents_of, to_iterate

ROWS_SHOWN = 10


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


def find_minima(batch: Result, tol: float | None, by: str) -> Minima:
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
    points = _as_real_rows([values] if by == "fun" else _adjustable_arrays(batch), order)
    radii = _default_radii(batch, by, points) if tol is None else np.full(len(points), float(tol))
    leaders, counts = _cluster(points, radii)
    index = order[leaders]
    return Minima(values[index], counts, index, undetermined[index], batch)


def _adjustable_arrays(batch: Result) -> list[Any]:
    """Fixed ones too, as each start may hold them at values of its own."""
    x, _, _, structure, *_ = contents_of(batch.state)
    arrays = zip(
        structure.layout.arrays(x, structure.constants), structure.layout.array_roles, strict=True
    )
    return [array for array, role in arrays if role is not Role.PASSED]


def _as_real_rows(leaves: list[Any], order: np.ndarray) -> np.ndarray:
    blocks = [np.asarray(leaf)[order].reshape(len(order), -1) for leaf in leaves if leaf.size]
    parts = [part for b in blocks for part in ([b.real, b.imag] if np.iscomplexobj(b) else [b])]
    return np.hstack([part.astype(float) for part in parts])


def _default_radii(batch: Result, by: str, points: np.ndarray) -> np.ndarray:
    """Relative to each result, with a floor from the starts for a minimum at or near zero."""
    scalars = jax.vmap(lambda state: to_iterate(state).scalars)(batch.state)
    sizes = np.abs(points).max(axis=1)
    if by == "x":
        return 1e-3 * sizes + 1e-4 * _typical(scalars.monitor.start_size)
    relative = max(100 * scalars.precision.eps, 1e-8)
    return relative * (sizes + min(1, _typical(scalars.monitor.start_fun)))


def _typical(values: Any) -> float:
    finite = np.abs(np.asarray(values)[np.isfinite(values)])
    return float(np.median(finite)) if finite.size and finite.any() else 1.0


def _cluster(points: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order, each point that is not yet claimed claims all others within its radius."""
    # Sorting along the widest coordinate leaves few candidates to compare in full.
    coordinate = points[:, np.argmax(points.std(axis=0))]
    by_coordinate = np.argsort(coordinate)
    ordered = coordinate[by_coordinate]
    firsts = np.searchsorted(ordered, coordinate - radii, side="left")
    lasts = np.searchsorted(ordered, coordinate + radii, side="right")
    claimed = np.zeros(len(points), bool)
    leaders, counts = [], []
    for leader in range(len(points)):
        if claimed[leader]:
            continue
        near = by_coordinate[firsts[leader] : lasts[leader]]
        near = near[~claimed[near]]
        near = near[np.abs(points[near] - points[leader]).max(axis=1) <= radii[leader]]
        claimed[near] = True
        leaders.append(leader)
        counts.append(len(near))
    return np.array(leaders), np.array(counts)
