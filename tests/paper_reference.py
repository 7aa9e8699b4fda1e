"""A plain NumPy reading of the paper's formulas, which forms every vector that they name."""

from typing import NamedTuple

import numpy as np


class Iteration(NamedTuple):
    direction: np.ndarray
    z: np.ndarray
    mu: float
    beta: float
    theta: float
    decrease_margin: float  # both margins are >= 0 if the step meets the modified Wolfe conditions
    curvature_margin: float
    branches: set


def iterate(f, g, f_new, g_new, d, alpha, m=3, rho=0.18, sigma=0.2, eta=1e-3, tau=10.0):
    s, y = alpha * d, g_new - g
    mu = 2 * (f - f_new) + (g + g_new) @ s
    if mu > 0:
        t = (1 if m == np.inf else m / (m - 2)) * mu / (s @ s)
    else:
        t = (sigma - rho) / (1 - 2 * rho + sigma) * mu / (s @ s)
    z = y + t * s
    beta_left = (g_new @ z) / (d @ z) - (z @ z) / (d @ z) * (g_new @ d) / (d @ z)
    beta_right = (g @ d) / (d @ d)
    beta = max(beta_left, beta_right)
    theta_tilde = (s @ g_new + beta * (d @ z)) / (g_new @ z)
    theta = theta_tilde if 0.25 + eta <= theta_tilde <= tau else 1.0
    return Iteration(
        direction=-theta * g_new + beta * d,
        z=z,
        mu=mu,
        beta=beta,
        theta=theta,
        decrease_margin=f + rho * alpha * (g @ d) - f_new,
        curvature_margin=(g_new + min(t, 0) * s) @ d - sigma * (g @ d),
        branches={
            "mu > 0" if mu > 0 else "mu <= 0",
            "beta left" if beta_left >= beta_right else "beta right",
            "theta low"
            if theta_tilde < 0.25 + eta
            else "theta high"
            if theta_tilde > tau
            else "theta kept",
        },
    )
