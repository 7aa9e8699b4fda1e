"""Two rules with theta = 1 that point downhill whatever the step."""

import dataclasses
import numbers
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import StandardWolfeMethod, Step
from scg_jax._methods.secant import descent_beta, plain_secant


@dataclasses.dataclass(frozen=True, kw_only=True)
class DaiKou(StandardWolfeMethod):
    """Dai and Kou's (2013) family: "dai-kou".

    Args:
        tau: The scaling of the memoryless BFGS matrix: a positive number, or a function of the
            `Step`. None is s'y / s's, which gives their preferred beta.
        eta: beta is at least eta g+'d / d'd, with 0 <= eta < 1. None leaves it uncut.
    """

    tau: float | Callable[[Step], Array] | None = None
    eta: float | None = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.eta is not None:
            self._require_real("eta")
            if not 0 <= self.eta < 1:
                raise ValueError(f"eta must be None or satisfy 0 <= eta < 1, got {self.eta}.")
        if not (self.tau is None or callable(self.tau)):
            if not (isinstance(self.tau, numbers.Real) and float(self.tau) > 0):
                raise ValueError(f"tau must be None, positive or a function, got {self.tau!r}.")
            self._require_real("tau")

    def coefficients(self, step: Step) -> tuple[float, Array]:
        beta = descent_beta(step, plain_secant(step))
        if self.tau is not None:
            tau = self.tau(step) if callable(self.tau) else self.tau
            beta -= tau * step.gs / step.dy - step.new_slope / step.dd
        if self.eta is not None:
            beta = jnp.maximum(beta, self.eta * step.new_slope / step.dd)
        return 1, beta


@dataclasses.dataclass(frozen=True, kw_only=True)
class HagerZhang(StandardWolfeMethod):
    """Hager and Zhang's (2005) rule: "hager-zhang".

    Args:
        weight: Of the term that ensures descent; above 1/4.
        eta: beta is at least -1 / (|d| min(eta, |g|)).
    """

    weight: float = 2.0
    eta: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_real("weight", "eta")
        if not self.weight > 0.25:
            raise ValueError(f"weight must be above 0.25, got {self.weight}.")
        if not self.eta > 0:
            raise ValueError(f"eta must be positive, got {self.eta}.")

    def coefficients(self, step: Step) -> tuple[float, Array]:
        d_norm, g_norm = step.unit * jnp.sqrt(step.dd), step.unit * jnp.sqrt(step.old_gg)
        least = -1 / (d_norm * jnp.minimum(self.eta, g_norm))
        return 1, jnp.maximum(descent_beta(step, plain_secant(step), self.weight), least)
