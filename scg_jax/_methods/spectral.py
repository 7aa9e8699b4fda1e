"""The spectral conjugate gradient method of Wu, Wang and Zhang."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import Method, Step


class Secant(NamedTuple):
    """Inner products with the modified secant vector z, which is never formed."""

    dz: Array
    gz: Array  # g+'z
    zz: Array


def modified_secant(step: Step, m: float, negative_mu_weight: float) -> Secant:
    """z = y + t s, where t |s|^2 is m mu / (m - 2) for a positive mu, and C mu otherwise."""
    positive_mu_weight = 1.0 if m == math.inf else m / (m - 2)
    shift = jnp.where(step.mu > 0, positive_mu_weight * step.mu, negative_mu_weight * step.mu)
    shift = shift / step.alpha  # t s'd
    along_d = shift / step.dd  # z = y + along_d * d
    return Secant(
        dz=step.dy + shift,
        gz=step.gy + along_d * step.new_slope,
        zz=step.yy + along_d * (2 * step.dy + shift),
    )


@dataclasses.dataclass(frozen=True)
class _Spectral(Method):
    m: float = 3
    rho: float = 0.18
    sigma: float = 0.2
    eta: float = 1e-3
    tau: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_real("m", "eta", "tau")
        if not (self.m >= 3 and (self.m == math.inf or self.m == int(self.m))):
            raise ValueError(f"m must be an integer >= 3 or math.inf, got {self.m}.")
        # The fallback theta = 1 must lie in [1/4 + eta, tau] for the descent bound to hold.
        if not 0 < self.eta <= 0.75:
            raise ValueError(f"eta must satisfy 0 < eta <= 0.75, got {self.eta}.")
        if not self.tau >= 1:
            raise ValueError(f"tau must be at least 1, got {self.tau}.")

    @property
    def _negative_mu_weight(self) -> float:
        return (self.sigma - self.rho) / (1 - 2 * self.rho + self.sigma)

    def _coefficients(self, step: Step) -> tuple[Array, Array]:
        z = modified_secant(step, self.m, self._negative_mu_weight)
        beta_left = z.gz / z.dz - (z.zz / z.dz) * (step.new_slope / z.dz)
        beta = jnp.maximum(beta_left, step.old_slope / step.dd)
        theta = (step.alpha / step.unit * step.new_slope + beta * z.dz) / z.gz
        in_range = (theta >= 0.25 + self.eta) & (theta <= self.tau)
        return jnp.where(in_range, theta, 1), beta


@dataclasses.dataclass(frozen=True)
class SCGMMWLS(_Spectral):
    """Algorithm 1 of Wu, Wang and Zhang, to the letter: `method="scgmmwls"`.

    Args:
        m: Order of the modified secant equation: an integer >= 3, or `math.inf`.
        rho: Sufficient decrease constant of the modified Wolfe conditions.
        sigma: Their curvature constant, with 0 < rho < sigma < 1.
        eta: theta is reset to 1 when below 1/4 + eta.
        tau: theta is reset to 1 when above tau.
    """


@dataclasses.dataclass(frozen=True)
class SCG(_Spectral):
    """The default, `method="scg"`: `SCGMMWLS` with safeguards for floating point.

    It takes the same arguments. It judges steps by their slopes where differences of f are
    rounding noise, restarts, recovers from failed searches, and recognises the precision limit.
    """

    _safeguarded: ClassVar[bool] = True
