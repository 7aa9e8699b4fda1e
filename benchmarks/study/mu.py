"""The sequence of mu on ARWHEAD, which motivates the paper's line search."""

import numpy as np

import scg_jax
from study.configurations import GTOL

# The paper's table. It names neither n nor the method that gave these.
IN_THE_PAPER = np.array(
    [
        [-1.107e5, -2.634e3, -3.307e3, -2.750e-1, -8.784e-1, -1.102e-7],
        [-4.256e-7, -6.419e-4, -2.595e-9, -2.381e-7, -5.132e-14, -7.026e-13],
        [-2.812e-13, -3.412e-13, 2.983e-14, -3.223e-14, 7.043e-16, 2.123e-14],
        [-2.165e-14, 1.962e-13, -1.958e-13, 4.604e-13, -4.602e-13, 5.752e-13],
    ]
).ravel()


def on_arwhead(n: int) -> np.ndarray:
    """mu at each iteration of M1, for at most as many as the paper lists."""
    problem = scg_jax.problems.get("arwhead", n)
    options = {"gtol": GTOL, "maxiter": len(IN_THE_PAPER), "history": True}
    result = scg_jax.minimize(problem.fun, problem.x0, method="scgmmwls", **options)
    return np.asarray(result.history.mu)[1 : int(result.nit) + 1]
