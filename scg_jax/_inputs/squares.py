"""An objective that is a sum of squares, and so can show the solver its residuals."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import flattening
from scg_jax._core.static_tree import is_array, is_traced

NAMED = 5  # residuals that are not finite

Loss = Callable[[Array], Array]


def _huber(z: Array) -> Array:
    is_far = z > 1
    return jnp.where(is_far, 2 * jnp.sqrt(jnp.where(is_far, z, 1)) - 1, z)


def _soft_l1(z: Array) -> Array:
    return 2 * z / (jnp.sqrt(1 + z) + 1)  # as 2 (sqrt(1 + z) - 1) would cancel


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Squares(NamedTuple):
    """What a sum of squares shows beside its value."""

    # Times the root of the loss's slope, which counts as a constant. With J as their Jacobian, J'r
    # is then the gradient, and J'J the matrix of reweighted least squares.
    residuals: list[Array]
    # Under a robust loss: over the degrees of freedom, it turns H^-1 into a covariance.
    scatter: Array | None
    inliers: Array | None  # the curvature of the loss, in residuals that it treats as squares

    def scatter_after(self, fitted: Array) -> Array:
        """NaN if the fit itself has made most of the inliers, as it does with a tiny f_scale."""
        assert self.scatter is not None and self.inliers is not None
        count, fitted = flattening.size(self.residuals), fitted.astype(self.inliers.dtype)
        is_enough = self.inliers - fitted >= self.inliers * (1 - fitted / count) / 2
        return jnp.where(is_enough, self.scatter, jnp.nan)


class SquaresOutline(NamedTuple):
    rows: int  # real residuals
    is_robust: bool


@dataclasses.dataclass(frozen=True, eq=False)
class SumOfSquares:
    """What `sum_of_squares` returns."""

    residuals: Callable[..., Any]
    loss: Loss | None
    f_scale: Any

    def __call__(self, x: Any, *args: Any) -> Array:
        leaves = _as_leaves(self.residuals(x, *args))
        return _added([jnp.sum(self._terms(_squared(leaf))) for leaf in leaves]) / 2

    def of(self, output: Any) -> tuple[Array, Squares]:
        """The value and the rest, from what `residuals` returned."""
        sums, weighted, pulls, curvatures = [], [], [], []
        for leaf in _as_leaves(output):
            squared = _squared(leaf)
            if self.loss is None:
                sums.append(jnp.sum(squared))
                weighted.append(leaf)
                continue
            (terms, slopes), (_, bends) = _with_slope(_slope_of(self._terms), squared)
            sums.append(jnp.sum(terms))
            weights = jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(slopes), 0))
            weighted.append(weights.astype(leaf.dtype) * leaf)
            pulls.append(jnp.sum(slopes**2 * squared))
            parts = 2 if jnp.iscomplexobj(leaf) else 1
            curvatures.append(jnp.sum(parts * slopes + 2 * bends * squared))
        total = _added(sums)
        if not pulls:
            return total / 2, Squares(weighted, None, None)
        curvature = _added(curvatures)
        # Huber's: the sum of the squared slopes in the residuals, over the mean curvature.
        scatter = _added(pulls) / (curvature / flattening.size(weighted))
        at_zero = _with_slope(self._terms, jnp.zeros((), curvature.dtype))[1]
        return total / 2, Squares(weighted, scatter, curvature / at_zero)

    def _terms(self, squared: Array) -> Array:
        if self.loss is None:
            return squared
        unit = jnp.asarray(self.f_scale).astype(squared.dtype) ** 2
        z = squared.ravel() / unit
        terms = jnp.asarray(self.loss(z))
        if terms.shape not in (z.shape, (3, *z.shape)):  # SciPy's come with two derivatives
            raise TypeError(
                f"loss(z) must return an array like z, of shape {z.shape}; got {terms.shape}."
            )
        return unit * terms.reshape(-1, *squared.shape)[0]


def sum_of_squares(
    residuals: Callable[..., Any], loss: str | Loss = "linear", f_scale: Any = 1.0
) -> SumOfSquares:
    """An objective that knows its Gauss-Newton matrix, for `minimize`, `multistart` or `Solver`.

    It is a function `objective(x, *args)`, whose value is half the sum of
    `C**2 * loss(r**2 / C**2)` over the residuals r, where C is `f_scale`. Pass it on as it is:
    wrapped in another function, `jax.jit` included, it is only an ordinary objective.

    Args:
        residuals: `residuals(x, *args)`, written with JAX, returning any pytree of real or complex
            arrays.
        loss: "linear", or to resist outliers "soft_l1", "huber", "cauchy" or "arctan". Or a
            function `loss(z)`, written with JAX, that acts on each entry of an array.
        f_scale: The size of residual from which a robust loss takes it for an outlier.

    Example:
        >>> import jax.numpy as jnp, scg_jax
        >>> objective = scg_jax.sum_of_squares(lambda mean, y: y - mean, loss="huber")
        >>> rows = jnp.array([[1.0, 2.0, 3.0], [4.0, 5.0, 60.0]])
        >>> print(scg_jax.multistart(objective, jnp.zeros(2), batched_args=rows).x.round(3))
        [2. 5.]
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function residuals(x, *args), got {residuals!r}.")
    if isinstance(residuals, SumOfSquares):
        raise TypeError("residuals is a sum of squares already. Pass it to minimize.")
    if not (callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
        names = ", ".join(map(repr, LOSSES))
        raise ValueError(f"loss must be a function loss(z), or one of {names}; got {loss!r}.")
    return SumOfSquares(residuals, loss if callable(loss) else LOSSES[loss], _checked(f_scale))


def name_nonfinite(output: Any) -> str:
    """A sentence on those entries of what `residuals` returned, or nothing if there is none."""
    names, count = list[str](), 0
    for path, leaf in jax.tree.leaves_with_path(output):
        indices = np.argwhere(~np.isfinite(jax.device_get(leaf)))
        name, count = f"residuals{jax.tree_util.keystr(path)}", count + len(indices)
        names += [name + (str(index) if index else "") for index in indices[:NAMED].tolist()]
    rest = f", and {count - NAMED:,} more" if count > NAMED else ""
    return f" Not finite at x: {', '.join(names[:NAMED])}{rest}." if count else ""


def _checked(f_scale: Any) -> Any:
    is_number = isinstance(f_scale, numbers.Real) or (is_array(f_scale) and not f_scale.shape)
    if not is_number or jnp.iscomplexobj(f_scale):
        raise TypeError(f"f_scale must be a number > 0, got {f_scale!r}.")
    if is_traced(f_scale):
        return f_scale
    if not 0 < float(f_scale) < np.inf:
        raise ValueError(f"f_scale must be a number > 0, got {f_scale}.")
    return float(f_scale)


def _as_leaves(output: Any) -> list[Array]:
    leaves = []
    for path, leaf in jax.tree.leaves_with_path(output):
        if not (isinstance(leaf, numbers.Number) or is_array(leaf)):
            raise TypeError(
                "residuals must return arrays, but "
                f"residuals{jax.tree_util.keystr(path)} is {leaf!r}."
            )
        leaves.append(leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf))
    if leaves and not any(leaf.size for leaf in leaves):
        raise ValueError("residuals returned only empty arrays, so there is nothing to fit.")
    if not any(leaf.size and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        raise TypeError(f"residuals must return real or complex numbers, but returned {output!r}.")
    inexact = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    real = jnp.finfo(inexact[0]).dtype
    return [leaf if leaf.dtype in inexact else leaf.astype(real) for leaf in leaves if leaf.size]


def _squared(leaf: Array) -> Array:
    return leaf.real**2 + leaf.imag**2 if jnp.iscomplexobj(leaf) else leaf**2


def _with_slope(function: Callable[[Array], Any], z: Array) -> Any:
    """For a function that acts on each entry."""
    return jax.jvp(function, (z,), (jnp.ones_like(z),))


def _slope_of(function: Loss) -> Callable[[Array], Any]:
    return lambda z: _with_slope(function, z)


def _added(sums: list[Array]) -> Array:
    widest = max((part.dtype for part in sums), key=lambda dtype: dtype.itemsize)
    first, *others = (part.astype(widest) for part in sums)
    return sum(others, first)
