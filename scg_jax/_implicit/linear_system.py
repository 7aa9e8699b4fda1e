"""Solves H x = b for the Hessian at a solution, and answers NaN rather than wrongly."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.branch import in_any_lane
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Operator, Tree, Vector
from scg_jax._implicit import krylov, refinement
from scg_jax._implicit.refinement import LearnedCurvature
from scg_jax._solver.curvature.metric import Metric
from scg_jax._task.implicit_options import Implicit

FLAT_MARGIN = 10  # how far above a flat direction's curvature the line to the others is drawn
MATCHED = 0.3  # the most of a residual that may remain when it counts as explained
SUSPECT, WRONG = 1e-3, 0.05  # a bound on the error that calls for refinement; an error that is NaN

# Given b and the part of it that no x can match, the share by which ignoring that part would err.
Mismatch = Callable[[Vector, Vector], Array]


@dataclasses.dataclass(frozen=True)
class LinearSystem:
    hessian: Operator
    options: Implicit
    precision: Precision
    blur: Array  # a curvature below this may be no more than the error in the solution
    nearby: Callable[[Array], Operator]  # given H's scale, the Hessian a little uphill of x
    precondition: Operator | None
    knowledge: LearnedCurvature | None
    given_solver: Callable[[Operator, Vector], Vector] | None

    @property
    def rtol(self) -> float:
        return self.options.rtol or max(self.precision.roundings(8), 1e-12)

    def norm(self, vector: Vector) -> Array:
        return vectors.norm(vector, self.precision.dtype)

    def solve(self, b: Vector, mismatch: Mismatch) -> Vector:
        """The x of least norm. A b of zeros gives zeros, whatever H is."""
        size = vectors.max_abs(b, self.precision.dtype)

        def solve() -> Vector:
            scaled = vectors.scale(1 / size, b)  # or its square may overflow
            if self.given_solver is None:
                x, solved = self._refined(scaled, *self._solve(scaled, mismatch))
            else:
                x = self.given_solver(self.hessian, scaled)
                solved = self._misfit(x, scaled) <= self._allowed
            if self.knowledge is not None:
                solved &= self.knowledge.is_anchored(x, scaled)
            trusted = (solved | self.options.best_effort) & jnp.isfinite(size)
            return vectors.scale(jnp.where(trusted, size, jnp.nan), x)

        return _only_if(size != 0, solve, otherwise=b)

    @property
    def _allowed(self) -> float:
        return max(min(10 * self.rtol, self.rtol**0.5), self.precision.eps**0.25)

    def _misfit(self, x: Vector, b: Vector) -> Array:
        """The true relative residual, which rounding can hold far above an iteration's own."""
        return self.norm(optax.tree.sub(b, self.hessian(x))) / self.norm(b)

    def _is_true_curvature(self, direction: Vector, scale: Array) -> Array:
        """A curvature that only the solution's error causes changes with that error."""
        dtype = self.precision.dtype
        direction = vectors.scale(1 / vectors.max_abs(direction, dtype), direction)
        here, there = (
            vectors.dot(direction, hessian(direction), dtype)
            for hessian in (self.hessian, self.nearby(scale))
        )
        return abs(there - here) < abs(here)

    def _refined(self, b: Vector, x: Vector, solved: Array, bound: Array) -> tuple[Vector, Array]:
        """Takes a first answer, and what its residual says that its relative error may be."""
        known, wrong = self.knowledge, max(WRONG, 10 * self.rtol)
        wanted = solved & (bound > max(SUSPECT, 10 * self.rtol))
        precondition, metric = self.precondition, Metric()
        if known is not None:
            wanted |= known.is_useful
            precondition, metric = known.precondition, known.metric

        def refine() -> tuple[Vector, Array]:
            maxiter = jnp.where(wanted, np.int32(self.options.maxiter), 0)
            better, error = refinement.refine(
                self.hessian, b, x, precondition, metric, self.rtol, maxiter, self.precision
            )
            # A large correction may run along a direction that only the solution's error curves.
            change = optax.tree.sub(better, x)
            slight = self.norm(change) <= SUSPECT * self.norm(x)
            real = slight | self._is_true_curvature(change, self._scale(b))
            good = (error <= wrong) & real
            return vectors.select(good, better, x), good | (solved & (bound <= 10 * wrong))

        return _only_if(wanted, refine, otherwise=(x, solved))

    def _solve(self, b: Vector, mismatch: Mismatch) -> tuple[Vector, Array, Array]:
        """The first answer, whether it is one, and a bound on its error unless H is singular."""
        precision, maxiter = self.precision, jnp.int32(self.options.maxiter)
        # Where the Hessian is known to be regular, refinement does better from nothing.
        skipped = jnp.asarray(False) if self.knowledge is None else self.knowledge.is_regular
        skipped &= not self.options.best_effort
        maxiter = jnp.where(skipped, 0, maxiter)
        x, converged, seen = krylov.conjugate_gradients(
            self.hessian, b, self.precondition, self.rtol, maxiter, precision
        )
        misfit = self._misfit(x, b)
        solved = converged & (misfit <= self._allowed)
        rounding = krylov.FLAT_ROUNDINGS * precision.eps
        # Preconditioned curvatures are in other units than the blur.
        blur = 0 if self.precondition else self.blur
        blurred = jnp.fmin(blur / seen.most, precision.eps**0.5)
        singular = seen.are_flat(jnp.maximum(blurred, rounding)) & (seen.least < jnp.inf)
        needed = singular | (converged & ~solved)
        bound = jnp.maximum(misfit, precision.eps) * seen.most / seen.least

        def reconsider() -> tuple[Vector, Array, Array]:
            scale = self._scale(b) if self.precondition else jnp.where(seen.most > 0, seen.most, 1)
            flat = FLAT_MARGIN * jnp.fmax(jnp.where(singular, seen.least / seen.most, 0), rounding)
            shortest, left, consistent = self._least_norm(b, mismatch, scale, flat, needed)
            # The direction is only soft if CG matched what this has left, with a true curvature.
            matched = misfit <= MATCHED * self.norm(left) / self.norm(b)
            soft = matched & self._is_true_curvature(optax.tree.sub(x, shortest), scale)
            kept = solved & (soft | ~consistent)
            return vectors.select(kept, x, shortest), consistent | solved, jnp.where(kept, bound, 0)

        return _only_if(needed, reconsider, otherwise=(x, solved, bound))

    def _least_norm(
        self, b: Vector, mismatch: Mismatch, scale: Array, flat: Array, wanted: Array
    ) -> tuple[Vector, Vector, Array]:
        """x with no part in curvatures below `flat * scale`, its residual, and if that will do."""
        x, left, finished = krylov.least_squares(
            lambda vector: vectors.scale(1 / scale, self.hessian(vector)),
            b,
            self.rtol,
            jnp.maximum(flat, min(self.rtol, self.precision.eps**0.75)),
            jnp.where(wanted, self.options.maxiter, 0),
            self.precision.dtype,
        )
        exact = self.norm(left) <= self.rtol * self.norm(b)
        harmless = mismatch(b, left) <= jnp.sqrt(jnp.maximum(flat, self.rtol))
        return vectors.scale(1 / scale, x), left, finished & (exact | harmless)

    def _scale(self, b: Vector) -> Array:
        largest = vectors.max_abs(self.hessian(b), self.precision.dtype)
        return jnp.where(largest > 0, largest, 1)


def _only_if(wanted: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Under vmap, a `cond` whose lanes disagree would copy shared data for every lane."""
    chosen = lambda: vectors.select(wanted, compute(), otherwise)  # noqa: E731
    return shards.cond(in_any_lane(wanted), chosen, lambda: otherwise)
