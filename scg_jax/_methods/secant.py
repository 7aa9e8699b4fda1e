"""Formulas in a secant vector z, which is y or a modification of it, and is never formed."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._methods.base import Step


class Secant(NamedTuple):
    dz: Array
    gz: Array  # g+'z
    zz: Array


def plain_secant(step: Step) -> Secant:
    return Secant(step.dy, step.gy, step.yy)


def weighted_mu(mu: Array, m: float, negative_mu_weight: float) -> Array:
    """t s's, for z = y + t s: m mu / (m - 2) for a positive mu, and C mu otherwise."""
    positive_mu_weight = 1.0 if m == math.inf else m / (m - 2)
    return jnp.where(mu > 0, positive_mu_weight * mu, negative_mu_weight * mu)


def modified_secant(step: Step, m: float, negative_mu_weight: float) -> Secant:
    shift = weighted_mu(step.mu, m, negative_mu_weight) / step.alpha  # t s'd
    along_d = shift / step.dd  # z = y + along_d * d
    return Secant(
        dz=step.dy + shift,
        gz=step.gy + along_d * step.new_slope,
        zz=step.yy + along_d * (2 * step.dy + shift),
    )


def descent_beta(step: Step, z: Secant, weight: float = 1) -> Array:
    """Hager and Zhang's g+'z / d'z - weight z'z g+'d / (d'z)^2.

    With a weight above 1/4, d+ points downhill whatever the step.
    """
    return z.gz / z.dz - weight * (z.zz / z.dz) * (step.new_slope / z.dz)


def quasi_newton_theta(step: Step, z: Secant, beta: Array, eta: float, tau: float) -> Array:
    """The theta that makes z'd+ = -s'g+, reset to 1 if outside [1/4 + eta, tau]."""
    theta = (step.gs + beta * z.dz) / z.gz
    return jnp.where((theta >= 0.25 + eta) & (theta <= tau), theta, 1)
