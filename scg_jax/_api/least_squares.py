"""`minimize`, on a sum of squares."""

from collections.abc import Callable
from typing import Any

from scg_jax._api.minimize import minimize
from scg_jax._inputs.squares import Loss, sum_of_squares
from scg_jax._task.result import Result


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str | Loss = "linear",
    f_scale: Any = 1.0,
    **options: Any,
) -> Result:
    """Find a local minimum of half the sum of the squared residuals, which is `result.fun`.

    It is `minimize(sum_of_squares(residuals, loss, f_scale), x0, args, **options)`.

    Args:
        residuals: `residuals(x, *args)`, written with JAX, returning any pytree of real or complex
            arrays. With `has_aux=True` it returns a pair of that and aux.
        x0: The start: any pytree of real or complex numbers. A `State` resumes that solve.
        args: Further arguments of `residuals`. Anything but a tuple is taken as one argument.
        loss: "linear", or to resist outliers "soft_l1", "huber", "cauchy", "arctan" or a function.
        f_scale: The size of residual from which a robust loss takes it for an outlier.
        options: Any of `minimize`'s.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> t = jnp.arange(5.0)
        >>> y = 3 * jnp.exp(-0.5 * t)
        >>> result = scg_jax.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2))
        >>> print(result.success, result.x.round(4))
        True [3.  0.5]
    """
    return minimize(sum_of_squares(residuals, loss, f_scale), x0, args, **options)
