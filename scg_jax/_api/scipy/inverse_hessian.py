"""The `hess_inv` of SciPy's result, which is worked out when it is first used."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from scg_jax._api.scipy.host_loop import HostIterate
from scg_jax._api.scipy.host_objective import HostObjective
from scg_jax._core.memory import require_memory
from scg_jax._core.placement import allows_transfers
from scg_jax._implicit.inverse_hessian import MATRICES
from scg_jax._solver.curvature.inverse import FlatMinimum, by_differences, invert
from scg_jax._solver.region import rests_on_bound


class LazyInverseHessian(LinearOperator):
    """An operator with `todense()`, as L-BFGS-B's is. `np.asarray` and indexing work too."""

    def __init__(
        self, size: int, compute: Callable[[], np.ndarray] | None, matrix: Any = None
    ) -> None:
        super().__init__(np.dtype(np.float64), (size, size))
        self._compute, self._matrix = compute, matrix

    def todense(self) -> np.ndarray:
        if self._matrix is None:
            if self._compute is None:
                raise ValueError(
                    "A copy of a result cannot call the objective. Call result.hess_inv.todense() "
                    "before the result is pickled or deep-copied."
                )
            self._matrix, self._compute = self._compute(), None
        return self._matrix

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype, copy=copy)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def __reduce__(self) -> Any:
        """The objective may be a lambda, which would keep the whole result from being pickled."""
        return type(self), (self.shape[0], None, self._matrix)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self.todense() @ columns

    def _adjoint(self) -> "LazyInverseHessian":
        return self


def lazy_inverse_hessian(
    objective: HostObjective, end: HostIterate, success: bool, bounds: Any, gtol: float
) -> LazyInverseHessian:
    x, jac, (lower, upper) = end.x.copy(), end.jac.copy(), bounds

    def gradients(points: np.ndarray) -> np.ndarray:
        return np.stack([objective.value_and_jac(point)[1] for point in points])

    @allows_transfers
    def compute() -> np.ndarray:
        require_memory(MATRICES * 8 * x.size**2, f"hess_inv for {x.size:,} variables", "")
        if not success:
            return np.full((x.size, x.size), np.nan)
        if objective.has_changed(x, end.fun):
            raise ValueError(
                "hess_inv is worked out at its first use, and the objective or its args have "
                "changed since the solve. Call result.hess_inv.todense() before they do."
            )
        pinned = rests_on_bound(lower, upper, x, jac, gtol)
        at = FlatMinimum(x, end.fun, jac, ~(pinned[0] | pinned[1]), lower, upper)
        eps = float(np.finfo(objective.dtype).eps) ** (2 / 3 if objective.by_differences else 1)
        with np.errstate(all="ignore"):
            return invert(by_differences(gradients, at), at, eps, is_exact=False)[0]

    return LazyInverseHessian(x.size, compute)
