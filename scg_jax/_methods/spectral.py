"""The spectral method of Wu, Wang and Zhang, and the two that it grew from."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import Method, StandardWolfeMethod, Step, Traits
from scg_jax._methods.secant import descent_beta, modified_secant, plain_secant, quasi_newton_theta


class _BoundedTheta(Method):
    eta: float
    tau: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_real("eta", "tau")
        # The fallback theta = 1 must lie in [1/4 + eta, tau] for the descent bound to hold.
        if not 0 < self.eta <= 0.75:
            raise ValueError(f"eta must satisfy 0 < eta <= 0.75, got {self.eta}.")
        if not self.tau >= 1:
            raise ValueError(f"tau must be at least 1, got {self.tau}.")


class _ModifiedSecant(_BoundedTheta):
    m: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_real("m")
        if not (self.m >= 3 and (self.m == math.inf or self.m == int(self.m))):
            raise ValueError(f"m must be an integer >= 3 or math.inf, got {self.m}.")

    def coefficients(self, step: Step) -> tuple[Array, Array]:
        """The paper's theta and beta, which "scg" and "scgmmwls" share.

        beta = max(g+'z / d'z - z'z g+'d / (d'z)^2, g'd / d'd), with z = y + t s.
        theta = (s'g+ + beta d'z) / g+'z, or 1 if that is outside [1/4 + eta, tau].
        """
        z = modified_secant(step, self.m, self.traits.negative_mu_weight)
        beta = jnp.maximum(descent_beta(step, z), step.old_slope / step.dd)
        return quasi_newton_theta(step, z, beta, self.eta, self.tau), beta


@dataclasses.dataclass(frozen=True)
class _ModifiedWolfe(_ModifiedSecant):
    m: float = 3
    rho: float = 0.18
    sigma: float = 0.2
    eta: float = 1e-3
    tau: float = 10.0

    @property
    def traits(self) -> Traits:
        weight = (self.sigma - self.rho) / (1 - 2 * self.rho + self.sigma)  # the paper's C
        return Traits(safeguarded=False, negative_mu_weight=weight, secant_order=self.m)


@dataclasses.dataclass(frozen=True)
class SCGMMWLS(_ModifiedWolfe):
    """Algorithm 1 of Wu, Wang and Zhang, to the letter: `method="scgmmwls"`.

    Args:
        m: Order of the modified secant equation: an integer >= 3, or `math.inf`.
        rho: Sufficient decrease constant of the modified Wolfe conditions.
        sigma: Their curvature constant, with 0 < rho < sigma < 1.
        eta: theta is reset to 1 when below 1/4 + eta.
        tau: theta is reset to 1 when above tau.
    """


@dataclasses.dataclass(frozen=True)
class SCG(_ModifiedWolfe):
    """The default, `method="scg"`: `SCGMMWLS` with safeguards for floating point.

    It judges steps by their slopes where differences of f are rounding noise, restarts, recovers
    from failed searches, and recognises the precision limit. It takes the same arguments, and:

    Args:
        memory: How many of the last modified secant pairs the direction is made from. 0 is the
            spectral CG rule; more helps on ill-conditioned problems, for two vectors each.
        preconditioner: `preconditioner(g, *args)`, written with JAX, multiplies a pytree like x by
            a fixed, symmetric, positive definite matrix near the inverse Hessian.
        rescale: Whether to learn a preconditioner, if none is given, so that the units of the
            variables do not matter.
    """

    memory: int = 0
    preconditioner: Callable[..., Any] | None = None
    rescale: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_flag("rescale")
        memory = self.memory
        if isinstance(memory, bool) or not (isinstance(memory, numbers.Integral) and memory >= 0):
            raise ValueError(f"memory must be an integer >= 0, got {memory!r}.")
        object.__setattr__(self, "memory", int(memory))
        if not (self.preconditioner is None or callable(self.preconditioner)):
            raise TypeError(
                "preconditioner must be None or a function preconditioner(g, *args), "
                f"got {self.preconditioner!r}."
            )

    @functools.cached_property  # as every call reads it several times
    def traits(self) -> Traits:
        return super().traits._replace(
            safeguarded=True,
            restarts=not self.memory,
            keeps_rounding=False,
            learns_preconditioner=self.rescale,
            memory=self.memory,
        )


@dataclasses.dataclass(frozen=True)
class M2(_ModifiedSecant, StandardWolfeMethod):
    """`SCGMMWLS` with a negative mu taken as 0, under the standard Wolfe conditions: "m2"."""

    m: float = 3
    eta: float = dataclasses.field(default=1e-3, kw_only=True)
    tau: float = dataclasses.field(default=10.0, kw_only=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Jian(_BoundedTheta, StandardWolfeMethod):
    """The spectral method of Jian et al. (2017): "jian". `eta` and `tau` bound theta."""

    eta: float = 1e-3
    tau: float = 10.0

    def coefficients(self, step: Step) -> tuple[Array, Array]:
        y = plain_secant(step)
        beta = descent_beta(step, y)
        return quasi_newton_theta(step, y, beta, self.eta, self.tau), beta
