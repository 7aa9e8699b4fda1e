"""The spectral methods that came before Jian's."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import StandardWolfeMethod, Step, products_with_direction

THETA_RANGE = 1e10


@dataclasses.dataclass(frozen=True, kw_only=True)
class BirginMartinez(StandardWolfeMethod):
    """Birgin and Martinez's (2001) spectral method: "birgin-martinez".

    Args:
        least_cosine: beta is 0 if the cosine between d+ and -g+ would be below this.
    """

    rho: float = 1e-4
    sigma: float = 0.5
    least_cosine: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_real("least_cosine")
        if not 0 <= self.least_cosine < 1:
            raise ValueError(f"least_cosine must lie in [0, 1), got {self.least_cosine}.")

    def coefficients(self, step: Step) -> tuple[Array, Array]:
        theta = jnp.where(step.dy > 0, step.alpha * step.dd / step.dy, THETA_RANGE)
        theta = jnp.clip(theta, 1 / THETA_RANGE, THETA_RANGE)
        beta = (theta * step.gy - step.gs) / step.dy
        slope, dd = products_with_direction(step, theta, beta)
        steep = slope <= -self.least_cosine * jnp.sqrt(dd) * jnp.sqrt(step.new_gg)
        return theta, jnp.where(steep, beta, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Andrei(StandardWolfeMethod):
    """Andrei's (2010) spectral Dai-Yuan method, without its acceleration: "andrei"."""

    def coefficients(self, step: Step) -> tuple[Array, Array]:
        # His beta multiplies s; this one is alpha times that, and multiplies d.
        beta = step.new_gg / step.dy * (1 - step.new_slope / step.dy)
        theta = beta * step.dy / step.gy
        return jnp.where((theta > 0.25) & (theta < jnp.inf), theta, 1), beta
