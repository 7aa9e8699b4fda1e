"""The answers that CG finds to H x = b, before any is trusted.

A small residual proves little of an ill-conditioned system, but the correction that it calls for is
the error itself. So the first answer is refined, with what the solve has learned.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import shards, vectors
from scg_jax._core.packing import Packed, derive, pack
from scg_jax._core.precision import Precision
from scg_jax._core.vectors import Largest, Operator, Product, Vector
from scg_jax._implicit.learned import LearnedCurvature
from scg_jax._solver.curvature import linear_cg
from scg_jax._solver.curvature.linear_cg import CGScalars, LinearCG
from scg_jax._solver.curvature.metric import Metric

FLAT_ROUNDINGS = 2  # a curvature of this many rounding errors of the largest may be none at all
FLAT_PATIENCE = 4  # times the iterations that it took to meet one, for CG to show that it is real
REFINEMENTS = 4
SUSPECT = 1e-3  # a bound on the error that calls for refinement


class Problem(NamedTuple):
    hessian: Operator
    precondition: Operator | None  # the user's
    learned: LearnedCurvature | None
    precision: Precision
    rtol: float
    maxiter: int
    best_effort: bool

    @property
    def allowed_misfit(self) -> float:
        return max(min(10 * self.rtol, self.rtol**0.5), self.precision.eps**0.25)


class Run(NamedTuple):
    """How a run of CG has gone. The curvatures are the extremes of |p'Hp| / p'P^-1 p."""

    size: Array  # of the residual, squared
    goal: Array
    least: Array
    most: Array
    deadline: Array

    @property
    def has_converged(self) -> Array:
        return self.size <= self.goal

    def is_flat(self, share: Array | float) -> Array:
        return self.least <= share * self.most


class Rounds(NamedTuple):
    """Each takes the true residual, and solves for it. All but the first are refinements."""

    number: Array
    goes_on: Array  # whether this round has a run, and after that whether another round follows
    scale: Array  # max|H b|
    first: Run
    misfit: Array  # its true relative residual, which rounding can hold far above CG's own
    error: Array  # the relative size of the last correction; infinite if none was found

    def is_solved(self, problem: Problem) -> Array:
        return self.first.has_converged & (self.misfit <= problem.allowed_misfit)

    def bound(self, problem: Problem) -> Array:
        """On the first answer's relative error, unless H is singular."""
        return jnp.maximum(self.misfit, problem.precision.eps) * self.first.most / self.first.least


def first_and_refined(problem: Problem, b: Vector, zero: Array) -> tuple[Vector, Vector, Rounds]:
    """b's largest entry must be 1. On an Explicit mesh, `zero` must be no constant."""
    dtype = problem.precision.dtype
    metric = Metric() if problem.learned is None else problem.learned.metric

    def one_round(carry: tuple[Vector, Vector, Packed[Rounds]]) -> Any:
        first, x, rounds = carry
        is_first = rounds.open().number == 0
        product = problem.hessian(vectors.select(is_first, b, x))
        residual = vectors.select(is_first, b, optax.tree.sub(b, product))
        size, scale, rr, bb = vectors.together(
            dtype, Largest(residual), Largest(product), Product(residual, residual), Product(b, b)
        )
        rounds = derive(partial(_before_run, problem), rounds, scale, jnp.sqrt(rr / bb))
        scaled = vectors.scale(1 / jnp.where(size > 0, size, 1), residual)
        step, run = _solve(problem, scaled, is_first, rounds.open().goes_on, zero)
        step = vectors.scale(size, step)
        moved = optax.tree.add(x, step)
        lengths = vectors.together(dtype, *(Largest(metric.over_root(v)) for v in (step, moved)))
        rounds = derive(partial(_after_run, problem), rounds, run, lengths[0] / lengths[1])
        x = vectors.select(run.has_converged, moved, x)
        return vectors.select(is_first, step, first), x, rounds

    count, zeros = (zero > 0).astype(jnp.int32), optax.tree.scale(0, b)
    blank = Rounds(count, count == 0, zero + 1, Run(zero, zero, zero, zero, count), zero, zero)
    first, x, rounds = shards.while_loop(
        lambda carry: carry[2].open().goes_on, one_round, (zeros, zeros, pack(blank, dtype))
    )
    return first, x, rounds.open()


def _before_run(problem: Problem, now: Rounds, scale: Array, misfit: Array) -> Rounds:
    known, is_first = problem.learned, now.number == 0
    now = now._replace(
        scale=jnp.where(is_first & (scale > 0), scale, now.scale),
        misfit=jnp.where(now.number == 1, misfit, now.misfit),
    )
    # Where the Hessian is known to be regular, refinement does better from nothing.
    skips_first = known is not None and not problem.best_effort and known.is_regular
    refines = now.is_solved(problem) & (now.bound(problem) > max(SUSPECT, 10 * problem.rtol))
    refines |= known is not None and known.is_useful
    return now._replace(goes_on=jnp.where(is_first, jnp.logical_not(skips_first), refines))


def _after_run(problem: Problem, now: Rounds, run: Run, correction: Array) -> Rounds:
    is_first = now.number == 0
    is_refined = ~is_first & now.goes_on & run.has_converged & (correction < jnp.inf)
    refines_again = is_refined & (correction > problem.rtol**0.75) & (now.number < REFINEMENTS)
    return now._replace(
        number=now.number + 1,
        goes_on=is_first | refines_again,
        first=vectors.select(is_first, run, now.first),
        error=jnp.where(is_refined, correction, jnp.inf),
    )


def _solve(
    problem: Problem, b: Vector, is_first: Array, wanted: Array, zero: Array
) -> tuple[Vector, Run]:
    """The first run must meet `rtol`. A correction needs half of those digits, in P's norm."""
    known, eps, dtype = problem.learned, problem.precision.eps, problem.precision.dtype

    def precondition(residual: Vector) -> Vector:
        if known is not None:
            return vectors.select(is_first, residual, known.precondition(residual))
        return residual if problem.precondition is None else problem.precondition(residual)

    def size_of(cg: LinearCG) -> Array:
        rz = cg.scalars.open().rz
        if problem.precondition is None:
            return rz
        return jnp.where(is_first, vectors.dot(cg.residual, cg.residual, dtype), rz)

    def observe(run: Run, cg: CGScalars, size: Array) -> Run:
        curvature = jnp.abs(cg.curvature)
        run = run._replace(least=jnp.fmin(run.least, curvature), most=jnp.fmax(run.most, curvature))
        is_flat = run.is_flat(FLAT_ROUNDINGS * eps)
        patience = jnp.where(is_flat, FLAT_PATIENCE * (cg.steps + 3), run.deadline)
        return run._replace(size=size, deadline=jnp.minimum(run.deadline, patience))

    def keep_going(carry: tuple[LinearCG, Packed[Run]]) -> Array:
        run, steps = carry[1].open(), carry[0].scalars.open().steps
        return (run.size > run.goal) & ~run.is_flat(eps**2) & (steps <= run.deadline)

    def iterate(carry: tuple[LinearCG, Packed[Run]]) -> Any:
        cg, run = carry

        def step_size(now: CGScalars, exact: Array) -> Array:
            return jnp.where(observe(run.open(), now, zero).is_flat(eps**2), 0, exact)

        cg = linear_cg.step(cg, problem.hessian(cg.direction), precondition, step_size)
        return cg, derive(observe, run, cg.scalars, size_of(cg))

    cg = linear_cg.begin(b, precondition, zero)
    size, deadline = size_of(cg), jnp.where(wanted, problem.maxiter, 0).astype(jnp.int32)
    goal = jnp.where(is_first, problem.rtol**2 * size, problem.rtol * size)
    cg, run = shards.while_loop(
        keep_going, iterate, (cg, pack(Run(size, goal, zero + jnp.inf, zero, deadline), dtype))
    )
    return cg.x, run.open()


def least_norm(
    problem: Problem, b: Vector, scale: Array, flat: Array, wanted: Array
) -> tuple[Vector, Vector, Array]:
    """The least-squares x, its residual, and whether the iteration got there.

    x has no part in curvatures below `flat * scale`. H may be indefinite.
    """

    def hessian(vector: Vector) -> Vector:
        return vectors.scale(1 / scale, problem.hessian(vector))

    def square(vector: Vector) -> Array:
        return vectors.dot(vector, vector, problem.precision.dtype)

    def iterate(carry: tuple[LinearCG, Array]) -> tuple[LinearCG, Array]:
        # The first turn only takes up H b.
        def step_size(now: CGScalars, exact: Array) -> Array:
            return jnp.where(now.steps > 1, exact, 1)

        cg = linear_cg.step(carry[0], hessian(carry[0].direction), hessian, step_size, normal=True)
        rr = square(cg.residual)
        return cg, (rr <= goal) | (cg.scalars.open().rz <= flat**2 * rr)

    def keep_going(carry: tuple[LinearCG, Array]) -> Array:
        now = carry[0].scalars.open()
        return wanted & ~carry[1] & jnp.isfinite(now.rz) & (now.steps <= problem.maxiter)

    goal, zeros = problem.rtol**2 * square(b), optax.tree.scale(0, b)
    first = LinearCG(zeros, b, zeros, pack(CGScalars.before(goal), goal.dtype))
    cg, is_solved = shards.while_loop(keep_going, iterate, (first, goal < 0))
    return vectors.scale(1 / scale, cg.x), cg.residual, is_solved
