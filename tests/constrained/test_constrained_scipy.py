"""`scipy_method` in place of SLSQP, on the example in SciPy's tutorial."""

import threading

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from scg_jax import scipy_method

slow = pytest.mark.slow
LINEAR = LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1])
X = [0.41494475, 0.1701105]


def curves(x):
    return np.array([x[0] ** 2 + x[1], x[0] ** 2 - x[1]])


def solve(constraints, method=scipy_method, **options):
    bounds = [(0, 1), (-0.5, 2)]
    return scipy.optimize.minimize(
        rosen, [0.5, 0], method=method, bounds=bounds, constraints=constraints, **options
    )


@slow
@pytest.mark.parametrize(
    "curved",
    [
        NonlinearConstraint(curves, -np.inf, 1),
        NonlinearConstraint(curves, -np.inf, 1, lambda x: [[2 * x[0], 1], [2 * x[0], -1]]),
        {"type": "ineq", "fun": lambda x, top: top - jnp.sum(x**2), "args": (1,)},
    ],
)
def test_the_tutorials_example(curved, float32):
    result = solve([LINEAR, curved])
    assert result.success and result.maxcv < 1e-12 and result.x.dtype == np.float64
    assert_allclose(result.x, X, atol=1e-6)
    assert_allclose(result.multipliers[0] @ LINEAR.A, rosen_der(result.x), atol=1e-5)


def test_numpy_functions_run_in_the_callers_thread_and_their_errors_reach_it():
    threads, seen = set(), []

    def disc(x):
        threads.add(threading.current_thread())
        if len(seen) == broken_at:
            raise ZeroDivisionError("mine")
        return 0.25 - np.sum(np.square(x))

    def watch(x):
        seen.append(x)
        if len(seen) == stops_at:
            raise StopIteration

    constraint, broken_at, stops_at = {"type": "ineq", "fun": disc}, None, None
    result = solve(constraint, jac=rosen_der, callback=watch)
    assert result.success and threads == {threading.current_thread()} and len(seen) == result.nit
    assert_allclose(result.x, solve(constraint, "SLSQP", tol=1e-14).x, atol=1e-6)
    seen, stops_at = [], 2
    assert solve(constraint, callback=watch).status == 99 and len(seen) == 2
    seen, broken_at = [], 1
    with pytest.raises(ZeroDivisionError, match="mine"):
        solve(constraint, callback=watch)


@slow
def test_constraints_that_cannot_be_met():
    result = solve({"type": "eq", "fun": lambda x: x[0] + 1})
    assert result.status == 4 and result.maxcv == 1 and "constraints[0]" in result.message
