"""What `basin_hopping` returns."""

import dataclasses
from typing import Any, Literal

import jax
from jax import Array

from scg_jax._batch.minima import Minima, find_minima
from scg_jax._batch.result import BatchResult
from scg_jax._core.placement import allows_transfers, without_compiling
from scg_jax._core.status import Status
from scg_jax._task.result import Result, is_concrete
from scg_jax._task.state import SearchRecord, contents_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class HoppingResult(BatchResult):
    """A `BatchResult` with a row for each of the lowest distinct minima, lowest first.

    Every row is a success, except that the first may be a lower point that failed the test of a
    minimum. Under `jit` or `vmap` there are always 16 rows, and spare ones have a `count` of 0.
    """

    @property
    def count(self) -> Array:
        """For each, how many hops arrived there from elsewhere."""
        return self._record.arrivals

    @property
    @allows_transfers
    def hops(self) -> Any:
        """The local solves that the search has made, over all walkers."""
        if isinstance(hops := self._record.hops, jax.ShapeDtypeStruct):  # from `eval_shape`
            return jax.ShapeDtypeStruct(hops.shape[:-1], hops.dtype)
        return without_compiling(lambda rows: rows[..., 0], hops)

    def best(self) -> Result:
        """The first row: the lowest point that was found."""
        self._require_one_axis("best")
        return self[0]

    @allows_transfers
    def minima(self, tol: float | None = None, by: Literal["x", "fun"] = "x") -> Minima:
        """The successful rows as `Minima`, grouped further if `tol` is wide enough."""
        self._require_one_axis("minima")
        return find_minima(self, tol, by, weights=self.count)

    @allows_transfers
    def __repr__(self) -> str:
        if not is_concrete(self.status) or self.status.ndim != 1:
            return super().__repr__()
        columns = jax.device_get((self.fun, self.count, self.status, self.undetermined))
        lines = [f"The lowest that {self.hops} hops found"]
        lines.append(f"{'fun':>16}{'count':>9}")
        for fun, count, status, is_loose in zip(*columns, strict=True):
            remark = "undetermined" * bool(is_loose)
            remark = remark if status == Status.CONVERGED else Status(status).name
            lines += [f"{float(fun):16.8g}{count:9d}  {remark}".rstrip()] * bool(count)
        return "\n".join(lines)

    @property
    def _record(self) -> SearchRecord:
        record = contents_of(self.state).search
        assert record is not None
        return record
