"""Bounds, against SciPy's exact solvers and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import least_squares, rosen
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import SCG, Status, minimize, multistart

INF = np.inf


def seeded_case(seed, n=12):
    """Every kind of limit: finite, infinite and equal."""
    rng = np.random.default_rng(seed)
    matrix, targets = rng.normal(size=(2 * n, n)), 3 * rng.normal(size=2 * n)
    lower = np.where(rng.random(n) < 0.2, -INF, rng.uniform(-1, 0, n))
    upper = np.where(rng.random(n) < 0.2, INF, rng.uniform(0, 1, n))
    lower[0] = upper[0] = 0.25
    return 3 * rng.normal(size=n), matrix, targets, lower, upper


def exact(matrix, targets, lower, upper):
    rest = targets - 0.25 * matrix[:, 0]
    found = scipy.optimize.lsq_linear(matrix[:, 1:], rest, (lower[1:], upper[1:]), method="bvls")
    return np.r_[0.25, found.x]


def smooth(g, matrix, targets):
    return jnp.linalg.solve(matrix.T @ matrix + jnp.eye(len(g), dtype=g.dtype), g)


seen = []


def watched(x, matrix, targets):
    jax.debug.callback(lambda x: seen.append(np.array(x)), x)
    return least_squares(x, matrix, targets)


@pytest.mark.parametrize(
    ("method", "x64"),
    [
        (SCG(), True),
        (SCG(), False),
        (SCG(memory=4), True),
        (SCG(preconditioner=smooth), True),
        (SCG(memory=4, preconditioner=smooth), False),
    ],
)
def test_seeded_least_squares_stay_inside_and_agree_with_scipy(method, x64):
    for seed in range(10):
        x0, matrix, targets, lower, upper = seeded_case(seed)
        seen.clear()
        with jax.enable_x64(x64):
            result = minimize(watched, x0, (matrix, targets), method=method, bounds=(lower, upper))
        assert result.success
        assert_allclose(result.x, exact(matrix, targets, lower, upper), atol=1e-8 if x64 else 1e-4)
        jax.effects_barrier()
        points, dtype = np.array(seen), result.x.dtype
        assert len(points) == result.nfev
        assert ((lower <= points) & (points <= upper)).all()
        assert_allclose(points[0], np.clip(x0, lower, upper), rtol=np.finfo(dtype).eps)


def test_a_domain_that_ends_at_the_bound_and_a_direction_with_no_curvature():
    result = minimize(lambda x: -3 * x[0] + x[2] ** 1.5 + x[2], [2, 0.5, 1], bounds=(0, 2))
    assert result.success
    assert_array_equal(result.x, [2, 0.5, 0])
    assert_allclose(result.jac, [-3, 0, 1])


def test_a_gradient_that_is_infinite_on_a_bound_is_no_success():
    for x0 in ([0, 0], [0, 1]):
        result = minimize(root_and_square, x0, bounds=(0, None), gtol=1e-6)
        assert result.status == Status.NONFINITE


def root_and_square(x):
    return jnp.sqrt(x[0]) + (x[1] - 1) ** 2


def test_many_variables_arrive_and_leave_at_once_and_gtol_is_for_the_projected_gradient():
    def solve(x0, centre):
        options = {"bounds": (0, None), "gtol": 1e-6, "history": True, "maxiter": 20}
        return minimize(pull, x0, centre, **options)

    def pull(x, centre):
        return jnp.sum((x - centre) ** 2)

    centre = np.linspace(-1, 1, 5000)
    result = solve(1.0 * (centre < 0), centre)
    assert result.success and result.nit <= 5
    assert_allclose(result.x, np.maximum(centre, 0), atol=1e-6)
    assert result.history.grad_norm[result.nit] <= 1e-6 < np.abs(result.jac).max()
    assert solve(np.maximum(centre, 5e-8), centre).nit == 0
    assert solve(np.maximum(centre, 2e-6), centre).nit > 0


@pytest.mark.slow
def test_pytrees_prefixes_and_resuming_in_a_smaller_box():
    def fun(x):
        return rosen(x["v"]) + sum(jnp.sum((leaf - 5) ** 2) for leaf in x["w"])

    x0 = {"v": [-1.2, 1], "w": [jnp.zeros(2, jnp.float32), jnp.zeros((2, 2))], "name": "a"}
    upper = {"v": [0.5, INF], "w": [1, jnp.array([2, 9])], "name": None}
    paused = minimize(fun, x0, bounds=(None, upper), maxiter=4)
    result = minimize(fun, paused.state, bounds=(None, upper | {"w": -1}))
    assert result.success and result.x["w"][0].dtype == np.float32
    assert_allclose(result.x["v"], [0.5, 0.25], atol=1e-5)
    assert [leaf.max() for leaf in paused.x["w"]] > [-1, -1] == [w.max() for w in result.x["w"]]
    assert_array_equal(paused.x["w"][1][:, 0], 2)


@pytest.mark.parametrize("schedule", ["serial", "pool"])
def test_batches(schedule):
    _, matrix, targets, lower, upper = seeded_case(0)
    starts = np.random.default_rng(0).normal(size=(9, 12))
    method = SCG(memory=3, preconditioner=smooth if schedule == "pool" else None)
    options = {"bounds": (lower, upper), "method": method, "schedule": schedule, "gtol": 1e-9}
    batch = multistart(least_squares, starts, (matrix, targets), **options)
    assert batch.success.all()
    assert_allclose(batch.x, np.tile(exact(matrix, targets, lower, upper), (9, 1)), atol=1e-8)


def test_traced_limits_that_cross_fail_their_lane_alone():
    batch = jax.vmap(lambda up: minimize(lambda x: -x, 0.0, bounds=(0, up), gtol=0))(
        jnp.array([3, -1, INF])
    )
    assert batch.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.UNBOUNDED]
    assert batch.x[0] == 3


@pytest.mark.slow
def test_derivatives_respect_the_active_set_and_reach_the_bounds():
    def fun(x, a):
        return (x[0] - a) ** 2 + (x[1] - a * x[0] ** 2) ** 2 + (x[2] + a) ** 2

    def found(inputs):
        a, lower, upper = inputs
        method = SCG(memory=2, preconditioner=lambda g, a: g + 0.2 * g.sum())
        bounds = (lower, [upper, INF, INF])
        result = minimize(fun, jnp.zeros(3), a, method=method, bounds=bounds, gtol=1e-11)
        return jnp.r_[result.x, result.fun, result.jac]

    def expected(inputs):
        a, lower, upper = inputs
        x = jnp.stack([upper, a * upper**2, lower])
        return jnp.r_[x, fun(x, a), jax.grad(fun)(x, a)]

    inputs = jnp.array([2.0, -0.5, 1.5])
    for derivative in (jax.jacfwd, jax.hessian):
        actual = jax.jit(derivative(found))(inputs)
        assert_allclose(actual, jax.jit(derivative(expected))(inputs), atol=1e-8)


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        ([0, 0], (1, [2, 0]), "lower <= upper"),
        ([0, 0], (np.nan, 1), "NaN"),
        ([0, 0], [(0, 1), (0, 1)], "not a pair for each variable"),
        ([0, 0], 1, r"\(lower, upper\)"),
        ([0, 0], (np.zeros(3), None), r"shape \(3,\)"),
        ([0, 0], ([0, None], 1), "write inf"),
        ({"a": 0.0}, ({"b": 0}, None), "pytree like x0"),
        ([1j, 0], (0, 1), "complex numbers have no order"),
    ],
)
def test_bad_bounds_are_named(x0, bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda x: jnp.sum(abs(x)), x0, bounds=bounds)
