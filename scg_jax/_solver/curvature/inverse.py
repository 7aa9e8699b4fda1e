"""The inverse of the Hessian at a minimum, with NaN for what the objective does not determine.

Inverting H as it stands loses digits in proportion to its condition number, which in float32 is all
of them for many a regression. So H is measured repeatedly, along the rows of a matrix C:

1. Along the axes. Its eigenvectors give a C with C H C' near the identity.
2. Along that C, which it corrects. A soft curvature is now no difference of stiff ones.
3. Along the new C, at two points that are as good a solution as x. Where C H C' is not the identity
   again, the curvature was flat, negative, noise, or no more than an effect of the error in x.

The inverse is C'C over the directions that pass. The code runs on NumPy or JAX arrays alike.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from scg_jax._core import shards

AGREEMENT = 0.1  # relative, of a curvature at x and at those points
ROUNDINGS = 4  # of x, by which they lie on either side of the Newton step
DOUBTFUL_SHARE = 0.02  # of a variance, from which the directions that failed make it NaN
XHX_SHARE = 256  # more would let one large x_i make the steps in all others too long
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)

# Given a point, directions as rows, and a safe step along each: H times each direction.
Products = Callable[[Any, Any, Any], Any]


class FlatMinimum(NamedTuple):
    """With x as one real array."""

    x: Any
    fun: Any
    gradient: Any
    free: Any  # False where a variable is fixed or rests on a bound
    lower: Any
    upper: Any


def difference_step(eps: float) -> float:
    """The relative step at which a central difference's rounding and truncation errors balance."""
    return eps ** (1 / 3)


def by_differences(gradients: Callable[[Any], Any], at: FlatMinimum) -> Products:
    """Central differences of `gradients`, which takes and returns a row for each point."""
    xp = at.x.__array_namespace__()

    def products(x: Any, rows: Any, steps: Any) -> Any:
        def step_inside(rows: Any) -> Any:
            room = xp.where(rows > 0, (at.upper - x)[None], (at.lower - x)[None]) / rows
            return xp.minimum(steps, xp.min(xp.where(rows == 0, xp.inf, room), axis=1))[:, None]

        ahead, back = step_inside(rows), step_inside(-rows)
        points = xp.concat([x[None] + ahead * rows, x[None] - back * rows])
        found = gradients(xp.clip(points, at.lower[None], at.upper[None]))
        return (found[: len(x)] - found[len(x) :]) / (ahead + back)

    return products


class _Round(NamedTuple):
    """What to measure next, and what is known so far."""

    point: Any
    rows: Any
    sizes: Any  # of the variables, for the steps of differences
    newton: Any
    passed: Any


def is_spoilt(rank: Any, at: FlatMinimum) -> Any:
    """Whether differences may succeed where autodiff's products have given this rank.

    A held variable's tangent is 0, and 0 times an infinite derivative spoils every product.
    """
    return (rank == 0) & at.free.any() & ~at.free.all()


def invert(products: Products, at: FlatMinimum, eps: float, is_exact: Any) -> tuple[Any, Any]:
    """The inverse and its rank. `eps` is a gradient's relative error; `is_exact` may be traced."""
    x, free, xp = at.x, at.free, at.x.__array_namespace__()
    identity, errors = xp.eye(len(x), dtype=x.dtype), (eps, eps ** (2 / 3))
    error = errors[not is_exact] if isinstance(is_exact, bool) else xp.where(is_exact, *errors)
    uneven = xp.asarray(np.sin(1 + GOLDEN_ANGLE * np.arange(len(x))), dtype=x.dtype)

    def measure(now: _Round) -> Any:
        """C H C', with the identity for H in the variables that are not free."""
        moving = xp.where(free[None], now.rows, 0)
        reach = xp.max(xp.abs(moving) / now.sizes[None], axis=1)
        found = products(now.point, moving, difference_step(eps) / xp.where(reach > 0, reach, 1))
        matrix = _times(xp.where(free[None], found, now.rows), now.rows.T)
        return matrix / 2 + matrix.T / 2

    def decompose(matrix: Any) -> tuple[Any, Any]:
        """The eigenvalues, and the eigenvectors as rows. If it is not finite, all fail."""
        values, columns = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
        return xp.where(xp.all(xp.isfinite(matrix)), values, xp.nan), columns.T

    def whitened(values: Any, rows: Any, least: Any) -> Any:
        return rows / xp.sqrt(xp.maximum(xp.abs(values), least))[:, None]

    def units_of(hessian: Any) -> Any:
        stiffness = xp.abs(xp.linalg.diagonal(hessian))
        return 1 / xp.sqrt(xp.where(stiffness > 0, stiffness, 1))

    def nearby(now: _Round, sign: int) -> _Round:
        shift = now.newton + sign * ROUNDINGS * eps * xp.abs(x) * uneven
        point = xp.clip(x + xp.where(free & xp.isfinite(shift), shift, 0), at.lower, at.upper)
        return now._replace(point=point)

    def resize(now: _Round, hessian: Any) -> _Round:
        xhx = xp.sum(xp.where(free, xp.abs(xp.linalg.diagonal(hessian)) * x**2, 0))
        # The rounding in g_i is about eps sqrt(H_ii (|f| + xhx)), which a step must stand above.
        least = xp.sqrt(xp.abs(at.fun) + XHX_SHARE * eps ** (2 / 3) * xhx) * units_of(hessian)
        sizes = xp.maximum(xp.abs(x), least)
        return now._replace(sizes=xp.where(sizes > 0, sizes, 1))

    def whiten(now: _Round, hessian: Any) -> _Round:
        units = units_of(hessian)
        values, rows = decompose(units[:, None] * hessian * units[None])
        rows = whitened(values, rows, error) * units[None]
        # Along a doubtful direction the Newton step is noise over noise, and would lead far away.
        slopes = xp.where(values > error**0.5, _times(rows, xp.where(free, at.gradient, 0)), 0)
        finite = xp.where(xp.isfinite(rows), rows, identity)  # no function is asked about NaN
        return resize(now, hessian)._replace(rows=finite, newton=-_times(slopes, rows))

    def correct(now: _Round, matrix: Any) -> _Round:
        values, turn = decompose(matrix)
        turn = whitened(xp.where(xp.isfinite(values), values, 1), turn, error**0.5)
        rows, passed = _times(turn, now.rows), xp.isfinite(values)
        return nearby(now._replace(rows=rows, sizes=2 * now.sizes, passed=passed), 1)

    def check(now: _Round, matrix: Any) -> _Round:
        both_passed = now.passed[:, None] & now.passed[None]
        changes, turn = decompose(xp.where(both_passed, matrix - identity, identity))
        passed = xp.abs(changes) <= AGREEMENT
        return nearby(now._replace(rows=_times(turn, now.rows), passed=passed), -1)

    # A step in proportion to a tiny x_i is lost in rounding. Noise may pass one check by chance.
    steps = [resize, whiten, correct, check, check]
    first = _Round(x, identity, xp.where(x == 0, 1, xp.abs(x)), 0 * x, free)
    _, rows, _, _, passed = _in_turn(steps, is_exact, measure, first)
    sure, doubtful = (xp.where(flag[:, None] & free[None], rows, 0) for flag in (passed, ~passed))
    inverse = _times(sure.T, sure)
    known = xp.sum(doubtful**2, axis=0) <= DOUBTFUL_SHARE * xp.linalg.diagonal(inverse)
    is_unknown = ~(known[:, None] & known[None]) & free[:, None] & free[None]
    return xp.where(is_unknown, xp.nan, inverse), xp.maximum(xp.sum(passed) - xp.sum(~free), 0)


def _in_turn(
    steps: list[Any], skips_first: Any, measure: Callable[[_Round], Any], now: _Round
) -> _Round:
    """JAX is given a loop, so that it compiles the products, and the last step, only once."""
    if isinstance(skips_first, bool):
        steps, start = steps[skips_first:], 0
    else:
        start = skips_first.astype(int)
    if isinstance(now.point, np.ndarray):
        return functools.reduce(lambda now, step: step(now, measure(now)), steps, now)
    branches = steps[:-1]  # `switch` clamps its index
    return shards.fori_loop(
        start, len(steps), lambda at, now: shards.switch(at, branches, now, measure(now)), now
    )


def _times(left: Any, right: Any) -> Any:
    with jax.default_matmul_precision("highest"):  # or a GPU would round to 10 bits
        return left @ right
