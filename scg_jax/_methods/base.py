"""What a method is: a direction rule and the conditions on its steps."""

import abc
import dataclasses
import numbers
from typing import ClassVar, NamedTuple

from jax import Array


class Step(NamedTuple):
    """The inner products of one accepted step s = alpha d, from gradient g to g+, with y = g+ - g.

    Attributes:
        alpha: The step size.
        mu: 2 (f - f+) + (g + g+)'s, which is 0 on a quadratic.
        old_slope: g'd.
        new_slope: g+'d.
        old_gg: g'g.
        new_gg: g+'g+.
        gy: g+'y.
        yy: y'y.
        dd: d'd.
        unit: 1, unless the products would overflow or underflow. Then every vector has been
            divided by this power of two, which no ratio of two products notices.
    """

    alpha: Array
    mu: Array
    old_slope: Array
    new_slope: Array
    old_gg: Array
    new_gg: Array
    gy: Array
    yy: Array
    dd: Array
    unit: Array

    @property
    def dy(self) -> Array:
        """d'y."""
        return self.new_slope - self.old_slope

    @property
    def gs(self) -> Array:
        """g+'s."""
        return self.alpha * self.new_slope


def products_with_direction(step: Step, theta: Array | float, beta: Array) -> tuple[Array, Array]:
    """g+'d+ and d+'d+."""
    slope = beta * step.new_slope - theta * step.new_gg
    return slope, beta * (beta * step.dd - theta * step.new_slope) - theta * slope


class Method(abc.ABC):
    """A rule for d+ = -theta g+ + beta d, with the Wolfe constants rho and sigma.

    Subclasses are frozen dataclasses, so that equal methods share a compilation.
    """

    rho: float
    sigma: float

    _restarts: ClassVar[bool] = False  # by Dai and Kou's rule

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

    def _require_flag(self, name: str) -> None:
        if not isinstance(getattr(self, name), bool):
            raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}.")

    @property
    @abc.abstractmethod
    def _safeguarded(self) -> bool:
        """Whether the solver may depart from the rule and the conditions to cope with rounding."""

    @property
    def _negative_mu_weight(self) -> float:
        """The weight of a negative mu in the curvature condition; 0 is the standard condition."""
        return 0.0

    @property
    def _strong(self) -> bool:
        """Whether the curvature condition bounds the slope from above too."""
        return False

    @abc.abstractmethod
    def _coefficients(self, step: Step) -> tuple[Array | float, Array]:
        """theta and beta."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rival(Method):
    """A method that the paper's is compared with, under the standard Wolfe conditions."""

    rho: float = 0.1
    sigma: float = 0.9
    safeguarded: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_flag("safeguarded")

    @property
    def _safeguarded(self) -> bool:
        return self.safeguarded
