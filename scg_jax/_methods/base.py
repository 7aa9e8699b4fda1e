"""What a method is: a direction rule and the conditions on its steps."""

import abc
import numbers
from typing import ClassVar, NamedTuple

from jax import Array


class Step(NamedTuple):
    """The inner products of one accepted step, with g+ the new gradient and y = g+ - g.

    To keep them in range, g and d are in units of `unit`, a power of two. A rule that is
    homogeneous in the objective's scale can ignore that; the true step size is `alpha / unit`.
    """

    alpha: Array
    unit: Array
    mu: Array  # 2 (f - f+) + alpha (g + g+)'d
    old_slope: Array  # g'd
    new_slope: Array  # g+'d
    old_gg: Array  # g'g
    new_gg: Array  # g+'g+
    gy: Array  # g+'y
    yy: Array
    dd: Array

    @property
    def dy(self) -> Array:
        return self.new_slope - self.old_slope


class Method(abc.ABC):
    """A rule for d+ = -theta g+ + beta d, with the Wolfe constants rho and sigma.

    Subclasses are frozen dataclasses, so that equal methods share a compilation.
    """

    rho: float
    sigma: float

    # Whether the solver may depart from the rule and the conditions to cope with rounding.
    _safeguarded: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_real("rho", "sigma")
        if not 0 < self.rho < self.sigma < 1:
            raise ValueError(
                f"rho and sigma must satisfy 0 < rho < sigma < 1, "
                f"got rho={self.rho} and sigma={self.sigma}."
            )

    def _require_real(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise TypeError(f"{name} must be a Python number, got {value!r}.")
            # A NumPy scalar would widen float32 arithmetic.
            object.__setattr__(self, name, value if type(value) is int else float(value))

    @property
    @abc.abstractmethod
    def _negative_mu_weight(self) -> float:
        """The weight of a negative mu in the curvature condition; 0 is the standard condition."""

    @abc.abstractmethod
    def _coefficients(self, step: Step) -> tuple[Array, Array]:
        """theta and beta."""
