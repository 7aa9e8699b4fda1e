"""Pictures of solves and comparisons. They need matplotlib, which is the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from scg_jax._api.intervals.profile import Curve, Intervals
from scg_jax._batch.minima import Minima
from scg_jax._batch.result import BatchResult
from scg_jax._inputs.arguments import as_args
from scg_jax._solver.history import History
from scg_jax._task.result import Result
from scg_jax.profiles import Profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "intervals", "minima", "path", "profiles"]

_GRID_POINTS = 200
_PANELS_ACROSS = 4
_OPEN_REACH = 10  # times the length of the side that is closed
_COSTS = {"nit": "iterations", "nfev": "function evaluations", "njev": "gradient evaluations"}
_Limits = tuple[tuple[float, float], tuple[float, float]]


def profiles(
    comparison: Profiles, *, max_ratio: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Performance profiles: higher is better, and the left edge shows each method's wins.

    Args:
        comparison: From `scg_jax.profiles.compare`.
        max_ratio: The right edge. By default it lies past the largest ratio.
    """
    if not isinstance(comparison, Profiles):
        raise TypeError("Pass the result of scg_jax.profiles.compare(costs).")
    ratios = np.concatenate(list(comparison.ratios.values()))
    ratios = ratios[np.isfinite(ratios)]
    if max_ratio is None:
        max_ratio = max(2, 1.1 * ratios.max(initial=1))
    if not 1 < max_ratio < np.inf:
        raise ValueError(f"max_ratio must be finite and above 1, got {max_ratio}.")
    corners = np.unique([1, *ratios[ratios < max_ratio], max_ratio])
    ax = _axes(ax)
    styles = itertools.cycle(["-", "--", "-.", ":"])  # the curves often lie on one another
    for name, shares in comparison.within(corners).items():
        ax.step(corners, shares, where="post", label=name, linestyle=next(styles))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, max_ratio), ylim=(0, 1.02))
    ax.set(xlabel="cost over the least cost", ylabel="share of problems")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return ax


def convergence(
    result: Result,
    *,
    minimum: float | None = None,
    against: Literal["nit", "nfev", "njev"] = "nit",
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """max|g| along a solve that ran with `history=True`, on a logarithmic scale.

    Args:
        minimum: If given, f - minimum is drawn instead.
        against: The cost on the horizontal axis.
        label: For the legend, when several solves share `ax`.
    """
    if against not in _COSTS:
        raise ValueError(f"against must be one of {list(_COSTS)}, got {against!r}.")
    history = _recorded(result)
    cost = np.arange(len(history.fun)) if against == "nit" else getattr(history, against)
    error = history.grad_norm if minimum is None else history.fun - minimum
    ax = _axes(ax)
    ax.plot(cost, np.where(error > 0, error, np.nan), label=label)
    ax.set(yscale="log", xlabel=_COSTS[against])
    ax.set_ylabel("max|g|" if minimum is None else "f - minimum")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if label is not None:
        ax.legend()
    return ax


def path(
    result: Result,
    fun: Callable[..., Any] | None = None,
    args: Any = (),
    *,
    limits: _Limits | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The iterates of a solve in two variables that ran with `history="x"`.

    Args:
        fun: With `args`, the objective whose contours go underneath. Leave it out to add a
            second path to the same `ax`.
        limits: `((left, right), (bottom, top))` for the contours. By default they frame the path.
        label: For the legend.
    """
    iterates = _recorded(result).x
    if iterates is None:
        raise ValueError('A path needs the iterates. Solve with history="x".')
    points = _in_the_plane(iterates)
    ax = _axes(ax)
    if fun is not None:
        _draw_contours(ax, fun, args, result.x, limits or _frame(points))
    (line,) = ax.plot(*points.T, marker="o", markersize=3, label=label)
    ax.plot(*points[-1], marker="*", markersize=14, color=line.get_color(), markeredgecolor="black")
    if label is not None:
        ax.legend()
    return ax


def minima(
    found: BatchResult | Minima,
    fun: Callable[..., Any] | None = None,
    args: Any = (),
    *,
    limits: _Limits | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The distinct minima of a `multistart`: the value of each, and how many starts reached it.

    Args:
        found: The batch, or its `minima(...)`.
        fun: With `args`, an objective in two variables. The minima are then drawn on its
            contours, with the count as the area and the value as the colour.
        limits: `((left, right), (bottom, top))` for the contours.
    """
    found = found.minima() if isinstance(found, BatchResult) else found
    if not isinstance(found, Minima):
        raise TypeError(f"Pass the result of multistart, or its minima(); got {type(found)}.")
    if not len(found):
        raise ValueError("No start succeeded, so there are no minima to draw.")
    if fun is None:
        ax = _axes(ax)
        ax.stem(found.fun, found.count, basefmt=" ")
        ax.set(xlabel="f at the minimum", ylabel="starts that reached it", ylim=(0, None))
        ax.locator_params(axis="y", integer=True)
        return ax
    points = _in_the_plane(found.x)
    ax = _axes(ax)
    _draw_contours(ax, fun, args, found[0].x, limits or _frame(points))
    areas = 20 + 280 * found.count / found.count.max()
    across, up = points.T
    dots = ax.scatter(across, up, s=areas, c=found.fun, edgecolors="black", zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="f at the minimum")
    return ax


def intervals(found: Intervals, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The profile of each variable, with its interval shaded. It returns an array of axes.

    Args:
        found: From `profile_intervals`.
        names: Keys of `found.curves`, such as `["x[0]"]`. By default it draws them all.
        ax: Axes for each of those.
    """
    if not (isinstance(found, Intervals) and found.curves):
        raise TypeError("Pass what profile_intervals returned for a fit, without unpacking it.")
    names = [names] if isinstance(names, str) else list(names or found.curves)
    if unknown := [name for name in names if name not in found.curves]:
        raise ValueError(f"There is no profile {unknown[0]!r}. There are {list(found.curves)}.")
    if ax is None:
        columns = min(len(names), _PANELS_ACROSS)
        rows = -(-len(names) // columns)
        figure = _pyplot().figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, at + 1) for at in range(len(names))]
    panels = np.ravel(ax)
    if len(panels) < len(names):
        raise ValueError(f"ax must hold axes for each of {len(names)} profiles, got {len(panels)}.")
    for name, panel in zip(names, panels, strict=False):
        _draw_profile(panel, found.curves[name], found.rise)
        panel.set(xlabel=name, ylabel="rise in the objective")
    return panels


def _draw_profile(ax: "Axes", curve: Curve, rise: float) -> None:
    from scipy.interpolate import PchipInterpolator  # which is slow to import

    # An open end would otherwise squeeze all that is of interest into a line.
    reaches = np.abs(np.array(curve.ends) - curve.estimate)
    closed = reaches[np.isfinite(reaches) & (reaches > 0)]
    farthest = _OPEN_REACH * (closed.max() if closed.size else abs(curve.estimate) or 1)
    left = max(curve.values[0], curve.estimate - farthest)
    right = min(curve.values[-1], curve.estimate + farthest)
    grid = np.linspace(left, right, _GRID_POINTS)
    if np.any(curve.rises < -rise / 100) or len(curve.values) < 2:
        heights = np.interp(grid, curve.values, curve.rises)
    else:  # the signed root is nearly a straight line
        roots = np.sign(curve.values - curve.estimate) * np.sqrt(np.abs(curve.rises))
        heights = PchipInterpolator(curve.values, roots)(grid) ** 2
    (line,) = ax.plot(grid, heights)
    shown = (curve.values >= left) & (curve.values <= right)
    ax.plot(curve.values[shown], curve.rises[shown], ".", color=line.get_color())
    ax.axhline(rise, color="0.4", linestyle="--", linewidth=1)
    ax.axvspan(*np.clip(np.nan_to_num(curve.ends, nan=curve.estimate), left, right), alpha=0.12)
    ax.set_ylim(min(heights.min(), 0) - rise / 20, 1.3 * rise)
    ax.locator_params(axis="x", nbins=4)


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("scg_jax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot


def _recorded(result: Result) -> History:
    """The rows of the history that the solve filled."""
    if not isinstance(result, Result):
        raise TypeError(f"Pass the result of minimize, got {type(result)}.")
    if np.ndim(result.nit):
        raise ValueError("This is a batch. Pick one solve, as in batch[0] or batch.best().")
    if result.history is None:
        raise ValueError('The result has no history. Solve with history=True, or history="x".')
    rows = int(result.nit) + 1
    return jax.tree.map(
        lambda column: np.asarray(column)[:rows] if _is_numeric(column) else None, result.history
    )


def _is_numeric(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.number)


def _in_the_plane(points: Any) -> np.ndarray:
    """A pytree of points with a leading axis, as rows of two numbers."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(points)]
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    if rows.shape[1] != 2 or np.iscomplexobj(rows):
        raise ValueError(f"x must be two real variables, but has {rows.shape[1]} of {rows.dtype}.")
    return rows


def _frame(points: np.ndarray) -> _Limits:
    low, high = points.min(axis=0), points.max(axis=0)
    span = high - low
    margin = 0.2 * np.maximum(span, span.max() / 4) if span.any() else np.ones(2)
    (left, bottom), (right, top) = low - margin, high + margin
    return (left, right), (bottom, top)


def _draw_contours(
    ax: "Axes", fun: Callable[..., Any], args: Any, example: Any, limits: _Limits
) -> None:
    flat, unravel = ravel_pytree(example)

    def height(point: jax.Array) -> jax.Array:
        output = fun(unravel(point), *as_args(args))
        return output[0] if isinstance(output, tuple | list) else output

    across, up = np.meshgrid(*(np.linspace(*ends, _GRID_POINTS) for ends in limits))
    grid = np.stack([across.ravel(), up.ravel()], axis=1).astype(flat.dtype)
    heights = np.asarray(jax.jit(jax.vmap(height))(grid)).reshape(across.shape)
    finite = heights[np.isfinite(heights)]
    if finite.size:
        # Quantiles show the valleys whatever the range of f, where even steps would show the walls.
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.98, 16) ** 2))
        ax.contour(across, up, heights, levels, colors="0.7", linewidths=0.7, linestyles="solid")
    ax.set(xlim=limits[0], ylim=limits[1])
