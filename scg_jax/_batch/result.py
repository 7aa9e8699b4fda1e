"""What `multistart` returns."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp

from scg_jax._batch.minima import Minima, find_minima
from scg_jax._batch.rows import take_rows
from scg_jax._core.placement import allows_transfers
from scg_jax._core.status import Status
from scg_jax._task.result import Result
from scg_jax._task.state import contents_of, without_origin


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Result):
    """A `Result` whose every array has a row for each start."""

    def __len__(self) -> int:
        return len(self.status)

    @allows_transfers
    def __getitem__(self, index: int | jax.Array) -> Result:
        """The result of one start."""
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"Start {index} is out of range for a batch of {len(self)}.")
        rows = jax.tree.map(lambda leaf: take_rows(leaf, index), Result(self.success, self.state))
        # One start has the very structure of what `minimize` returns.
        return rows if rows.status.ndim else Result(rows.success, without_origin(rows.state))

    @allows_transfers
    def best(self) -> Result:
        """The lowest success; or else the lowest finite failure, feasible or as near as any is."""
        self._require_one_axis("best")
        finite = jnp.isfinite(self.fun) & (self.status != Status.NONFINITE)
        if (rows := contents_of(self.state).rows) is not None:
            violation = jnp.where(rows.is_feasible, 0, self.violation)
            finite &= violation == jnp.nanmin(jnp.where(finite, violation, jnp.inf))
        eligible = jnp.where(jnp.any(self.success), self.success, finite)
        return self[jnp.argmin(jnp.where(eligible, self.fun, jnp.inf))]

    @allows_transfers
    def minima(self, tol: float | None = None, by: Literal["x", "fun"] = "x") -> Minima:
        """The distinct minima among the successful results, lowest first. Not under `jit`.

        Args:
            tol: Results belong together if they differ by at most this from the lowest among
                them. None gives each variable its own, from its size in the results and the starts.
            by: "x" compares points, by their largest difference. "fun" compares values, for
                objectives in which symmetry gives one minimum many points.
        """
        self._require_one_axis("minima")
        return find_minima(self, tol, by)

    def _require_one_axis(self, name: str) -> None:
        if self.status.ndim != 1:
            raise ValueError(
                f"{name}() needs one batch axis, but the shape is {self.status.shape}. "
                "Call it inside the vmap, or index the result's leaves first."
            )
