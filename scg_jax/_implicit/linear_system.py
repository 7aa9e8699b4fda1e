"""Solves H x = b for the Hessian at a solution, and answers NaN rather than wrongly.

Rounding, and the error in the solution, give a flat direction a slight curvature. So where two
answers differ along such a direction, the longer is taken only if its curvature is real, and the
inputs push x that way by more than rounding, which so soft a curvature would magnify.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.branch import update_if
from scg_jax._core.vectors import Operator, Tree, Vector
from scg_jax._implicit import candidates
from scg_jax._implicit.candidates import FLAT_ROUNDINGS, SUSPECT, Problem

FLAT_MARGIN = 10  # how far above a flat direction's curvature the line to the others is drawn
SOFT = 1024  # roundings of the largest curvature, below which one magnifies rounding to percents
UNFELT = 32  # roundings: a push along it of no more, beside the rest, is taken for none
SOFT_MARGIN = 2  # the same for a real curvature, which CG knows better
MATCHED = 0.3  # the most of a residual that may remain when it counts as explained
WRONG = 0.05  # a relative error that makes the answer NaN

# Given b, the part of it that no x can match, and that part's direction as purely as it is known:
# the share by which ignoring it would err.
Mismatch = Callable[[Vector, Vector, Vector], Array]


class _Answer(NamedTuple):
    x: Vector
    is_right: Array


class _Choice(NamedTuple):
    """What is known before the `Mismatch`, in which alone a solve and its transpose differ."""

    short: _Answer  # of least norm if H seems singular, and else the first
    long: _Answer
    prefers_long: Array
    falls_back: Array  # on the long one, should the short one be wrong
    is_soft: Array  # whether the short one will do if the mismatch is only rounding
    unmatched: Vector
    soft_direction: Vector
    tolerance: Array  # for the mismatch; infinite if there is none to speak of


@dataclasses.dataclass(frozen=True)
class LinearSystem:
    problem: Problem
    blur: Array  # a curvature below this may be no more than the error in the solution
    nearby: Callable[[Array], Operator]  # the Hessian a little uphill, given 1 over H's scale
    given_solver: Callable[[Operator, Vector], Vector] | None

    def norm(self, vector: Vector) -> Array:
        return vectors.norm(vector, self.problem.precision.dtype)

    def solve(self, b: Vector, mismatch: Mismatch) -> Vector:
        """The x of least norm. A b of zeros gives zeros, whatever H is."""
        problem = self.problem
        size = vectors.max_abs(b, problem.precision.dtype)

        def solve() -> Vector:
            scaled = vectors.scale(1 / size, b)  # or its square may overflow
            if self.given_solver is None:
                choice = self._choice_traced_once(scaled, size)
                x, solved = _chosen(choice, scaled, mismatch, UNFELT * problem.precision.eps)
            else:
                x = self.given_solver(problem.hessian, scaled)
                residual = optax.tree.sub(scaled, problem.hessian(x))
                solved = self.norm(residual) <= problem.allowed_misfit * self.norm(scaled)
            if problem.learned is not None:
                solved &= problem.learned.is_anchored(x, scaled)
            trusted = (solved | problem.best_effort) & jnp.isfinite(size)
            return vectors.scale(jnp.where(trusted, size, jnp.nan), x)

        return _only_if(size != 0, solve, otherwise=b)

    @functools.cached_property
    def _choice_traced_once(self) -> Callable[[Vector, Array], _Choice]:
        """It holds a copy, as a reference cycle would keep the trace's data alive."""
        return jax.jit(functools.partial(_choice, dataclasses.replace(self)))


def _choice(system: LinearSystem, b: Vector, size: Array) -> _Choice:
    problem, norm, zero = system.problem, system.norm, jnp.minimum(size, 0)
    eps, rtol, wrong = problem.precision.eps, problem.rtol, max(WRONG, 10 * problem.rtol)
    first, refined, found = candidates.first_and_refined(problem, b, zero)
    run, solved, is_refined = found.first, found.is_solved(problem), found.error <= wrong
    plain = _Answer(first, solved & ~(found.bound(problem) > 10 * wrong))
    long = vectors.select(is_refined, _Answer(refined, is_refined), plain)

    # Preconditioned curvatures are in other units than the blur.
    blur, scale = (0, found.scale) if problem.precondition else (system.blur, run.most)
    scale, rounding = jnp.where(scale > 0, scale, found.scale), FLAT_ROUNDINGS * eps
    blurred = jnp.fmin(blur / run.most, eps**0.5)
    is_flat = run.is_flat(jnp.maximum(blurred, rounding)) & (run.least < jnp.inf)
    is_singular = is_flat | (run.has_converged & ~solved)
    is_soft = run.is_flat(SOFT * eps) & (run.least < jnp.inf)
    is_soft &= problem.learned is not None and problem.learned.is_even
    margin = jnp.where(is_flat, FLAT_MARGIN, jnp.where(is_soft, SOFT_MARGIN, 0)).astype(scale.dtype)
    flat = jnp.fmax(margin * (run.least / run.most), FLAT_MARGIN * rounding)
    flat = jnp.maximum(flat, blurred)  # flat directions may curve either way, and cancel in CG's

    def shortest() -> tuple[_Answer, Vector, Array]:
        least = jnp.maximum(flat, min(rtol, eps**0.75))
        x, left, finished = candidates.least_norm(problem, b, scale, least, is_singular | is_soft)
        return _Answer(x, finished), left, norm(left) / norm(b)

    short, left, share = _only_if(is_singular | is_soft, shortest, otherwise=(plain, b, zero))
    change = optax.tree.sub(long.x, short.x)
    is_better = is_refined | (solved & (found.misfit <= MATCHED * share))
    in_doubt = is_better & ~(norm(change) <= SUSPECT * norm(short.x))
    return _Choice(
        short=short,
        long=long,
        prefers_long=_only_if(in_doubt, lambda: _is_curved(system, change, scale), is_better),
        falls_back=solved & (is_singular | is_soft),
        is_soft=is_soft,
        unmatched=left,
        soft_direction=vectors.select(is_soft & is_refined, change, left),
        tolerance=jnp.where(
            share <= rtol,
            jnp.inf,
            jnp.where(is_singular, jnp.sqrt(jnp.maximum(flat, rtol)), UNFELT * eps),
        ),
    )


def _is_curved(system: LinearSystem, direction: Vector, scale: Array) -> Array:
    """A curvature that only the solution's error causes changes with that error."""
    dtype = system.problem.precision.dtype
    direction = vectors.scale(1 / vectors.max_abs(direction, dtype), direction)

    def curvature(reach: Array) -> Array:
        return vectors.dot(direction, system.nearby(reach)(direction), dtype)

    here, there = jax.lax.map(curvature, jnp.stack([0 * scale, 1 / scale]))
    return abs(there - here) < abs(here)


def _chosen(choice: _Choice, b: Vector, mismatch: Mismatch, rounding: float) -> _Answer:
    def measure() -> Array:
        return mismatch(b, choice.unmatched, choice.soft_direction)

    share = _only_if(choice.tolerance < jnp.inf, measure, jnp.minimum(choice.tolerance, 0))
    is_right = choice.short.is_right & (share <= choice.tolerance)
    is_unfelt = choice.is_soft & is_right & (share <= rounding)
    takes_long = (choice.prefers_long & ~is_unfelt) | (choice.falls_back & ~is_right)
    return vectors.select(takes_long, choice.long, choice.short._replace(is_right=is_right))


def _only_if(wanted: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    return update_if(wanted, lambda kept: vectors.select(wanted, compute(), kept), otherwise)
