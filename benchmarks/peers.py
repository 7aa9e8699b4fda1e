"""Every solver behind one interface, with one stopping rule: max|g| <= GTOL.

`prepare(fun)` returns `solve(x0, args) -> x`. The peers' own tests on the change in f or x are
switched off, and whether the answer meets the rule is checked outside, by `gradient_norm`.
"""

import functools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pycgdescent
import scipy.optimize

import scg_jax

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # jaxopt announces on import that it is no longer maintained
    import jaxopt

GTOL = 1e-6
MAXITER = 10_000

Objective = Callable[..., jax.Array]
Solve = Callable[[jax.Array, tuple[Any, ...]], Any]


def gradient_norm(fun: Objective, x: Any, args: tuple[Any, ...], bounds: Any = None) -> jax.Array:
    """Under bounds it is that of the projected gradient, and infinite outside them."""
    lower, upper = bounds or (-jnp.inf, jnp.inf)
    projected = jnp.clip(jax.grad(fun)(jnp.asarray(x), *args), x - upper, x - lower)
    return jnp.max(jnp.where((lower <= x) & (x <= upper), jnp.abs(projected), jnp.inf))


def _largest(gradient: Any) -> jax.Array:
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(g)) for g in jax.tree.leaves(gradient)])


def scg(fun: Objective, maxiter: int = MAXITER, **options: Any) -> Solve:
    solve = partial(scg_jax.minimize, fun, gtol=GTOL, maxiter=maxiter, **options)
    return jax.jit(lambda x0, args: solve(x0, args).x)


def optax_lbfgs(
    fun: Objective, memory: int = 10, maxiter: int = MAXITER, target: float | None = None
) -> Solve:
    """It stops at a `target` for the value, if there is one, in place of GTOL."""
    optimiser = optax.lbfgs(memory_size=memory)

    def solve(x0: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        def value_fn(x: jax.Array) -> jax.Array:
            return fun(x, *args)

        def step(carry: Any) -> Any:
            x, state = carry
            value, grad = optax.value_and_grad_from_state(value_fn)(x, state=state)
            update, state = optimiser.update(
                grad, state, x, value=value, grad=grad, value_fn=value_fn
            )
            return optax.apply_updates(x, update), state

        def keep_going(carry: Any) -> jax.Array:
            count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
            value = optax.tree.get(carry[1], "value")
            is_short = _largest(grad) > GTOL if target is None else value > target
            return (count == 0) | ((count < maxiter) & is_short)

        return jax.lax.while_loop(keep_going, step, (x0, optimiser.init(x0)))[0]

    return jax.jit(solve)


class _StopsOnGradient:
    """optimistix stops on small changes in x and f; this gives it the common rule instead."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        small = _largest(state.f_info.grad) <= GTOL
        return small & ~state.first_step, state.result


class _OptimistixLBFGS(_StopsOnGradient, optimistix.LBFGS):
    pass


class _OptimistixCG(_StopsOnGradient, optimistix.NonlinearCG):
    pass


def _optimistix(fun: Objective, solver: Any, maxiter: int, **options: Any) -> Solve:
    def solve(x0: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        steps = 3 * maxiter  # its steps are trials, not iterations
        return optimistix.minimise(
            lambda x, args: fun(x, *args), solver, x0, args, max_steps=steps, throw=False, **options
        ).value

    return jax.jit(solve)


def optimistix_lbfgs(
    fun: Objective, memory: int = 10, maxiter: int = MAXITER, **options: Any
) -> Solve:
    return _optimistix(fun, _OptimistixLBFGS(0.0, 0.0, history_length=memory), maxiter, **options)


def optimistix_cg(fun: Objective, maxiter: int = MAXITER, **options: Any) -> Solve:
    return _optimistix(fun, _OptimistixCG(0.0, 0.0), maxiter, **options)


def jaxopt_cg(fun: Objective, maxiter: int = MAXITER) -> Solve:
    return _jaxopt(jaxopt.NonlinearCG(fun, tol=0.0, maxls=30), maxiter)


def jaxopt_lbfgs(fun: Objective, memory: int = 10, maxiter: int = MAXITER) -> Solve:
    return _jaxopt(jaxopt.LBFGS(fun, tol=0.0, maxls=30, history_size=memory), maxiter)


def _jaxopt(solver: Any, maxiter: int) -> Solve:
    # Its own loop stops on the 2-norm, which is the harder test.
    def solve(x0: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        def keep_going(carry: Any) -> jax.Array:
            return (carry.state.iter_num < maxiter) & (jnp.max(jnp.abs(carry.state.grad)) > GTOL)

        first = jaxopt.OptStep(x0, solver.init_state(x0, *args))
        return jax.lax.while_loop(keep_going, lambda c: solver.update(*c, *args), first).params

    return jax.jit(solve)


def scipy_solver(
    fun: Objective,
    method: str,
    maxiter: int = MAXITER,
    bounds: Any = None,
    tally: Any = None,
    **options: Any,
) -> Solve:
    both = jax.jit(jax.value_and_grad(fun))

    def solve(x0: jax.Array, args: tuple[Any, ...]) -> np.ndarray:
        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            if tally:
                tally(True)
            value, gradient = both(x.reshape(x0.shape), *args)
            return float(value), np.asarray(gradient).ravel()

        box = bounds and scipy.optimize.Bounds(*map(np.ravel, bounds))
        settings = {"gtol": GTOL, "maxiter": maxiter, **options}
        found = scipy.optimize.minimize(
            evaluate, np.ravel(x0), jac=True, method=method, bounds=box, options=settings
        )
        return found.x.reshape(x0.shape)

    return solve


def cg_descent(fun: Objective, memory: int, maxiter: int = MAXITER, tally: Any = None) -> Solve:
    """`tally(has_gradient)`, if given, is called for each evaluation."""
    value_only, both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))

    def solve(x0: jax.Array, args: tuple[Any, ...]) -> np.ndarray:
        def value(x: np.ndarray) -> float:
            if tally:
                tally(False)
            return float(value_only(x.reshape(x0.shape), *args))

        def value_and_gradient(out: np.ndarray, x: np.ndarray) -> float:
            if tally:
                tally(True)
            value, gradient = both(x.reshape(x0.shape), *args)
            out[:] = np.asarray(gradient).ravel()
            return float(value)

        def gradient(out: np.ndarray, x: np.ndarray) -> None:
            value_and_gradient(out, x)

        options = {"memory": memory, "maxit": maxiter, "StopFac": 0.0}
        start = np.array(x0, float).ravel()
        found = pycgdescent.minimize(
            value, start, jac=gradient, funjac=value_and_gradient, tol=GTOL, options=options
        )
        return found.x.reshape(x0.shape)

    return solve


def lbfgsb(memory: int) -> Callable[..., Solve]:
    return partial(scipy_solver, method="L-BFGS-B", maxcor=memory, ftol=0.0, maxfun=10 * MAXITER)


# Each peer is timed with every setting listed, and its best counts.
PEERS: dict[str, list[Callable[..., Solve]]] = {
    "optax.lbfgs": [partial(optax_lbfgs, memory=memory) for memory in (3, 10)],
    "optimistix LBFGS": [partial(optimistix_lbfgs, memory=memory) for memory in (3, 10)],
    "optimistix CG": [optimistix_cg],
    "jaxopt CG": [jaxopt_cg],
    "SciPy CG": [partial(scipy_solver, method="CG")],
    "L-BFGS-B": [lbfgsb(3), lbfgsb(10)],
    "CG_DESCENT": [partial(cg_descent, memory=memory) for memory in (0, 11)],
}
