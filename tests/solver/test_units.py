"""With default options, the units of x and of f change neither the status nor the answer."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import ROOT, least_squares, rosen
from numpy.testing import assert_allclose

from scg_jax import SCG, Solver, Status, as_optax, minimize, multistart, scipy_method

TIMES = np.linspace(0, 5000, 60)


def kinds(x, kind):
    """Five objectives in one program."""
    t = jnp.asarray(TIMES, x.dtype)
    return jax.lax.switch(
        kind,
        [
            lambda: jnp.sum((x[0] * jnp.exp(-t / x[1]) - 2e-3 * jnp.exp(-t / 1000)) ** 2),
            lambda: (x[0] - 1) ** 2 + (x[1] / 1e9 - 1) ** 2,
            lambda: rosen(x),
            lambda: 50 * jnp.sum(x - 0.02 * jnp.log(x)),
            lambda: 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2 + 5 * abs(x[0] + 1),
        ],
    )


def in_units(x, units, weight, kind):
    return weight * kinds(x / units, kind)


@pytest.mark.parametrize(
    ("kind", "x0", "expected"),
    [
        (0, [1e-3, 2000], [2e-3, 1000]),
        (1, [0, 2e9], [1, 1e9]),
        (2, [0, 0], [1, 1]),
        (3, [0.5, 0.3], [0.02, 0.02]),
        (4, [-1.2, 1], None),
    ],
)
def test_random_factors(kind, x0, expected, dtype):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        units, weight = 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-6, 6)
        result = minimize(in_units, x0 * units, (units, weight, np.int32(kind)))
        if expected is None:  # its minimum is at a kink
            assert result.status == Status.LINE_SEARCH_FAILED
            continue
        assert result.status == Status.CONVERGED
        assert_allclose(result.x / units, expected, rtol=1e-3 if dtype == np.float32 else 1e-9)
        assert result.njev + result.nhev < 200


def chain(x, units, weights, centres):
    x = x / units
    return weights @ jnp.cosh(x - centres) + jnp.sum(jnp.diff(x - centres) ** 2)


def chain_case(n, decades, seed=0):
    rng = np.random.default_rng(seed)
    return 10 ** rng.uniform(-decades, decades, n), np.geomspace(1, 100, n), rng.normal(size=n)


def test_many_variables_in_random_units_at_a_like_cost(dtype):
    costs = []
    for decades in (0, 2, 6):
        units, weights, centres = chain_case(2000, decades)
        result = minimize(chain, np.zeros(2000), (units, weights, centres))
        assert result.status == Status.CONVERGED
        assert_allclose(result.x / units, centres, atol=1e-4 if dtype == np.float32 else 1e-10)
        costs.append(result.njev + result.nhev)
    assert max(costs) < 4 * costs[0] < 1000


def test_the_steps_alone_teach_a_diagonal_unless_that_is_turned_off():
    args = (np.ones(2000), np.geomspace(1, 1e4, 2000), np.full(2000, 0.5))
    learned, plain = (
        minimize(chain, np.zeros(2000), args, method=SCG(rescale=flag), gtol=1e-6)
        for flag in (True, False)
    )
    assert learned.success and plain.success
    assert learned.nhev == plain.nhev == 0
    assert learned.njev < plain.njev / 3
    with pytest.raises(TypeError, match="rescale must be True or False"):
        SCG(rescale="yes")


@pytest.fixture(scope="module")
def regressions():
    load = runpy.run_path(ROOT / "benchmarks/regressions.py")["load"]
    return {problem.name: problem for problem in load()}


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        ("diabetes, Gaussian", False),
        ("longley, squares", False),
        ("longley, squares", True),
        ("wine, softmax", True),
        ("digits, softmax", False),
        ("cpunish, Poisson", False),
        ("star98, binomial", False),
    ],
)
def test_real_data_as_it_is_shipped(regressions, name, x64):
    problem = regressions[name]
    with jax.enable_x64(x64), jax.numpy_rank_promotion("allow"):
        result = minimize(problem.fun, np.zeros(problem.expected.shape), problem.args)
    assert result.success
    assert problem.error(result.x) < (1e-6 if x64 else 2e-2)
    assert result.njev + result.nhev < (6000 if "digits" in name else 1500)


def unscaled(n, seed=0):
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(3 * n, n)) + 2) * np.geomspace(1e-4, 1e4, n)
    targets = rng.normal(size=3 * n)
    scales = np.linalg.norm(matrix, axis=0)
    return matrix, targets, np.linalg.lstsq(matrix / scales, targets)[0] / scales


def test_with_bounds_and_memory_in_a_pool(float32):
    matrix, targets, _ = unscaled(20)
    scales = np.linalg.norm(matrix, axis=0)
    expected = scipy.optimize.nnls(matrix / scales, targets + 1)[0]
    options = {"bounds": (0, None), "method": SCG(memory=3), "schedule": "pool", "lanes": 2}
    starts = np.random.default_rng(0).random((5, 20)) / scales
    batch = multistart(least_squares, starts, (matrix, targets + 1), **options)
    assert batch.success.all()
    assert_allclose(np.asarray(batch.x) * scales, np.tile(expected, (5, 1)), atol=2e-3)
    assert max(leaf.size for leaf in jax.tree.leaves(batch)) < 5 * 20 * 20


@pytest.mark.slow
def test_a_batch_resumes_without_its_matrices():
    matrix, targets, expected = unscaled(20)
    paused = multistart(least_squares, np.zeros((2, 20)), (matrix, targets), maxiter=90)
    assert (paused.nhev > 0).all()
    result = minimize(least_squares, paused[0].state, (matrix, targets))
    assert result.success
    assert_allclose(result.x, expected, rtol=1e-8)


@pytest.mark.slow
def test_steps_of_complex_pytrees_follow_one_run():
    def fun(x):
        z = x["z"] * jnp.array([1e-5, 1e5])
        return jnp.sum(abs(z - jnp.array([1 + 2j, -1j])) ** 2) + rosen(jnp.r_[z.real, x["r"] / 1e3])

    start, solver = {"z": jnp.zeros(2, complex), "r": 0.0}, Solver(fun)
    state, whole = solver.init(start), minimize(fun, start)
    while state.status == Status.RUNNING:
        state = solver.step(state)
    assert whole.success and state.status == whole.status
    assert_allclose(state.x["z"], whole.x["z"], rtol=1e-9)
    assert_allclose(whole.x["z"].imag, [2e5, -1e-5], rtol=1e-9)
    assert_allclose(whole.x["r"] / 1e3, (whole.x["z"][1].real * 1e5) ** 2, rtol=1e-9)


@pytest.mark.slow
def test_through_optax_and_scipy():
    matrix, targets, expected = unscaled(20)
    optimiser, fun = as_optax(), lambda x: least_squares(x, matrix, targets)

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (x + update, state), None

    (x, state), _ = jax.lax.scan(step, (jnp.zeros(20), optimiser.init(jnp.zeros(20))), length=150)
    assert state.status == Status.CONVERGED
    assert_allclose(x, expected, rtol=1e-8)

    def with_gradient(x):
        residuals = matrix @ x - targets
        return residuals @ residuals, 2 * residuals @ matrix

    found = scipy.optimize.minimize(
        with_gradient, np.zeros(20), jac=True, method=scipy_method, tol=1e-8
    )
    assert found.success and found.njev < 300
    assert_allclose(found.x, expected, rtol=1e-5)


def test_an_ill_conditioned_derivative_in_float32_is_right_or_nan(float32):
    def ridge(w, matrix, targets, penalty):
        return least_squares(w, matrix, targets) + penalty * w @ w

    slope = jax.jit(jax.jacfwd(lambda p, *data: minimize(ridge, jnp.zeros(40), (*data, p)).x))
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(40, 40)))[0] for _ in range(2))
    for condition in (1e4, 1e6, 1e8, 1e10, 1e12, 1e14):
        matrix = (left * np.geomspace(1, condition**-0.5, 40) @ right).astype(np.float32)
        targets, penalty = rng.normal(size=40), 0.01 / condition
        u, sizes, v = np.linalg.svd(matrix.astype(float))
        expected = -(sizes * (targets @ u) / (sizes**2 + penalty) ** 2) @ v
        found = np.asarray(slope(penalty, matrix, targets), float)  # its square overflows float32
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        assert error < 1e-2 if condition <= 1e6 else not error > 0.2, (condition, error)


def test_a_gtol_is_met_on_the_floor_of_an_endless_curved_valley():
    """Three points that are nearly in line, fitted by an exponential."""

    def misfit(p):
        return jnp.sum(
            (p[0] + p[1] * p[2] ** jnp.arange(1, 4) - np.array([3, 5.5, 9.9]) / 100) ** 2
        )

    result = minimize(misfit, jnp.array([1.2, -1.2, 0.98]), gtol=1e-6)
    assert result.success and result.njev < 1000
    assert abs(jax.grad(misfit)(result.x)).max() <= 1e-6
