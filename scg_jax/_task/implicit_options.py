"""How a solve is differentiated."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Implicit:
    """Settings for the derivatives of a result: `minimize(..., derivative=Implicit(...))`.

    Args:
        rtol: The relative residual at which the linear solve stops. None is 1e-12 in float64 and
            1e-6 in float32.
        maxiter: The most iterations of the linear solve.
        solve: `solve(matvec, b)` replaces the built-in solver. `matvec` multiplies a pytree like
            x by the Hessian. The answer's residual is checked.
        best_effort: Give the best estimate where the derivative would be NaN because the solve
            had not converged, or the linear system was not solved.
    """

    rtol: float | None = None
    maxiter: int = 10_000
    solve: Callable[[Callable[[Any], Any], Any], Any] | None = None
    best_effort: bool = False

    def __post_init__(self) -> None:
        if self.rtol is not None:
            if not (isinstance(self.rtol, numbers.Real) and 0 < float(self.rtol) < 1):
                raise ValueError(f"rtol must be None or between 0 and 1, got {self.rtol!r}.")
            object.__setattr__(self, "rtol", float(self.rtol))
        if not (isinstance(self.maxiter, numbers.Integral) and 1 <= int(self.maxiter) < 2**31):
            raise ValueError(f"maxiter must be an integer >= 1, got {self.maxiter!r}.")
        if not (self.solve is None or callable(self.solve)):
            raise TypeError(f"solve must be None or solve(matvec, b), got {self.solve!r}.")
        if not isinstance(self.best_effort, bool):
            raise TypeError(f"best_effort must be True or False, got {self.best_effort!r}.")
