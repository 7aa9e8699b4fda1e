"""What a method is: a direction rule and the conditions on its steps."""

import abc
import dataclasses
import numbers
from typing import NamedTuple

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
        cross: g+'g.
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
    cross: Array
    dd: Array
    unit: Array

    @property
    def gy(self) -> Array:
        """g+'y."""
        return self.new_gg - self.cross

    @property
    def yy(self) -> Array:
        """y'y."""
        return self.gy + (self.old_gg - self.cross)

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


class Traits(NamedTuple):
    """What a method asks of the line search and the loop, beyond the Wolfe constants."""

    safeguarded: bool  # whether they may depart from its rule and conditions to cope with rounding
    negative_mu_weight: float = 0.0  # C in the modified curvature condition; 0 is the standard one
    strong_wolfe: bool = False  # whether that condition bounds the slope from above too
    restarts: bool = False  # by Dai and Kou's rule
    # The rest are for `SCG`, and rely on its modified secant pairs.
    keeps_rounding: bool = (
        True  # if so its path is fixed: no modelled steps, no other order of sums
    )
    learns_preconditioner: bool = False
    memory: int = 0  # secant pairs
    secant_order: float = 3  # the paper's m


class Method(abc.ABC):
    """A rule for d+ = -theta g+ + beta d, and the conditions on a step along d+.

    The solver reads `coefficients(step)`, `traits`, and the Wolfe constants `rho` and `sigma`. The
    first two are for the solver alone, and may change in any release. Subclasses are frozen
    dataclasses, so that equal methods share a compilation.
    """

    rho: float
    sigma: float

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
    def traits(self) -> Traits:
        """How the solver is to search and restart."""

    @abc.abstractmethod
    def coefficients(self, step: Step) -> tuple[Array | float, Array]:
        """theta and beta."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class StandardWolfeMethod(Method):
    """The base of every rule but the paper's: it has the standard Wolfe conditions."""

    rho: float = 0.1
    sigma: float = 0.9
    safeguarded: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_flag("safeguarded")

    @property
    def traits(self) -> Traits:
        return Traits(self.safeguarded)
