"""Solvers for constraints, each with exact, jitted derivatives, and one judge of their answers."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import scg_jax

MAXITER = 1000


class Problem(NamedTuple):
    """Minimise `fun(x, *args)` within `bounds`, with `lower <= rows(x, *args) <= upper`."""

    fun: Callable[..., jax.Array]
    rows: Callable[..., jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    x0: np.ndarray


class Derivatives:
    """Each is compiled once for any `args`. A value and its derivative come from one call."""

    def __init__(self, problem: Problem) -> None:
        fun, rows = problem.fun, problem.rows
        jacobian = jax.jacrev if len(problem.lower) < len(problem.x0) else jax.jacfwd

        def lagrangian(x: Any, of_fun: Any, of_rows: Any, *args: Any) -> jax.Array:
            return of_fun * fun(x, *args) + of_rows @ rows(x, *args)

        self.fun, self.gradient, self.rows = map(_on_host, (fun, jax.grad(fun), rows))
        self.jacobian, self.hessian = _on_host(jacobian(rows)), _on_host(jax.hessian(lagrangian))


def _on_host(function: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    compiled = jax.jit(function)
    return lambda *inputs: np.array(compiled(*inputs))


def is_right(
    problem: Problem, known: Derivatives, x: Any, args: Any, tol: float, best: float = -np.inf
) -> bool:
    """Feasible, and either as low as `best` or stationary with multipliers of the right sign."""
    x = np.asarray(x, float)
    gradient, normals = (
        known.gradient(x, *args),
        np.vstack([known.jacobian(x, *args), np.eye(len(x))]),
    )
    values = np.concatenate([known.rows(x, *args), x])
    if not all(np.isfinite(part).all() for part in (gradient, normals, values)):
        return False
    allowed = tol * np.maximum(1, np.abs(normals) @ np.abs(x) / 10)
    above = values - np.concatenate([problem.upper, problem.bounds[1]])
    below = np.concatenate([problem.lower, problem.bounds[0]]) - values
    if np.any(np.maximum(above, below) > allowed):
        return False
    if np.isfinite(best) and known.fun(x, *args) - best <= tol * max(1, abs(best)):
        return True
    inward = np.vstack([normals[below >= -allowed], -normals[above >= -allowed], 0 * x])
    inward /= np.abs(inward).max(axis=1, keepdims=True) + 1e-300
    weights = scipy.optimize.nnls(inward.T, gradient, maxiter=100 * len(inward))[0]
    return np.abs(gradient - weights @ inward).max() <= 10 * tol * max(1, np.abs(gradient).max())


def ours(problem: Problem, args: Any = (), **options: Any) -> scg_jax.Result:
    return scg_jax.minimize(problem.fun, problem.x0, args, **keywords(problem), **options)


def keywords(problem: Problem) -> dict[str, Any]:
    rows = scg_jax.Constraint(problem.rows, problem.lower, problem.upper)
    return {
        "constraints": rows,
        "bounds": problem.bounds if np.isfinite(problem.bounds).any() else None,
    }


def by_scipy(method: str, problem: Problem, known: Derivatives, args: Any, tol: float) -> Any:
    # With a tight tolerance, SLSQP may go on long after it has the answer.
    maxiter = max(200, 16 * len(problem.x0)) if method == "SLSQP" else MAXITER
    no_rows = np.zeros(len(problem.lower))
    rows = scipy.optimize.NonlinearConstraint(
        lambda x: known.rows(x, *args),
        problem.lower,
        problem.upper,
        lambda x: known.jacobian(x, *args),
    )
    second: dict[str, Any] = {}
    if method == "trust-constr":
        rows.hess = lambda x, weights: known.hessian(x, 0.0, weights, *args)
        second["hess"] = lambda x, *args: known.hessian(x, 1.0, no_rows, *args)
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            known.fun, problem.x0, args, method, known.gradient, **second,
            bounds=scipy.optimize.Bounds(*problem.bounds), constraints=rows, tol=tol,
            options={"maxiter": maxiter},
        )  # fmt: skip
    return found.x, found.success


def by_ipopt(problem: Problem, callbacks: Any, tol: float) -> Any:
    import cyipopt

    sizes = len(problem.x0), len(problem.lower)
    solver = cyipopt.Problem(*sizes, callbacks, *problem.bounds, problem.lower, problem.upper)
    for option in {"tol": tol, "max_iter": MAXITER, "print_level": 0, "sb": "yes"}.items():
        solver.add_option(*option)
    x, report = solver.solve(problem.x0)
    return x, report["status"] == 0


class DenseCallbacks:
    def __init__(self, known: Derivatives, args: Any) -> None:
        self.objective = lambda x: known.fun(x, *args)
        self.gradient = lambda x: known.gradient(x, *args)
        self.constraints = lambda x: known.rows(x, *args)
        self.jacobian = lambda x: known.jacobian(x, *args).ravel()
        self.hessian = lambda x, y, of_fun: known.hessian(x, of_fun, y, *args)[
            np.tril_indices(len(x))
        ]


def by_slsqp_jax(problem: Problem, tol: float) -> Callable[..., jax.Array]:
    """For equalities alone."""
    import optimistix
    import slsqp_jax

    tolerance = slsqp_jax.ToleranceConfig(rtol=tol, atol=tol, max_steps=300)
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda x, args: problem.rows(x, *args) - problem.lower,
        n_eq_constraints=len(problem.lower),
        bounds=jnp.stack(problem.bounds, axis=1),
        config=slsqp_jax.SLSQPConfig(tolerance=tolerance, lbfgs=slsqp_jax.LBFGSConfig(memory=20)),
    )

    def solve(*args: Any) -> jax.Array:
        return optimistix.minimise(
            lambda x, args: (problem.fun(x, *args), None), solver, jnp.asarray(problem.x0), args,
            has_aux=True, max_steps=300, throw=False,
        ).value  # fmt: skip

    return solve


ON_HOST: dict[str, Callable[..., Any]] = {
    "SLSQP": lambda *inputs: by_scipy("SLSQP", *inputs),
    "trust-constr": lambda *inputs: by_scipy("trust-constr", *inputs),
    "IPOPT": lambda problem, known, args, tol: by_ipopt(problem, DenseCallbacks(known, args), tol),
}
