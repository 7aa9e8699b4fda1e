"""float32 with default options: ordinary problems succeed promptly, and stalls do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import least_squares, solve_and_check

import scg_jax

pytestmark = pytest.mark.usefixtures("float32")


def assert_solves_and_restarts(fun, args, expected, atol, most_iterations):
    result = solve_and_check(fun, np.zeros(len(expected)), args)
    assert result.success
    assert result.nit <= most_iterations
    again = scg_jax.minimize(fun, result.x, args)
    assert again.success
    assert again.nit <= max(40, most_iterations // 4)
    np.testing.assert_allclose([result.x, again.x], [expected, expected], atol=atol)


@pytest.mark.parametrize("noise", [0, 1e-3, 0.1, 100])
def test_least_squares(noise):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(200, 10)) * 10 ** rng.uniform(-2, 2)
        weights = rng.normal(size=10) * (rng.random(10) < 0.7)
        targets = matrix @ weights + noise * rng.normal(size=200)
        expected = np.linalg.lstsq(matrix, targets)[0]
        atol = 1e-5 * abs(expected).max()
        assert_solves_and_restarts(least_squares, (matrix, targets), expected, atol, 60)


def test_least_squares_whose_answer_is_zero():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix, targets = rng.normal(size=(200, 10)), rng.normal(size=200)
        targets -= matrix @ np.linalg.lstsq(matrix, targets)[0]
        assert_solves_and_restarts(least_squares, (matrix, targets), np.zeros(10), 1e-6, 60)


def test_least_squares_with_unscaled_columns():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(200, 10)) * np.geomspace(1, 100, 10)
        targets = matrix @ rng.normal(size=10) + rng.normal(size=200)
        expected = np.linalg.lstsq(matrix, targets)[0]
        assert_solves_and_restarts(least_squares, (matrix, targets), expected, 3e-3, 600)


def test_a_line_through_calendar_years():
    years = np.linspace(1990, 2020, 60)
    matrix = np.c_[np.ones(60), years]
    targets = 0.3 * (years - 2000) + np.random.default_rng(0).normal(size=60)
    result = solve_and_check(least_squares, [0, 0], (matrix, targets))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(matrix, targets)[0], rtol=1e-2)


def logistic(weights, features, labels, xp=jnp):
    return xp.mean(xp.logaddexp(0, -labels * (features @ weights))) + 1e-3 * weights @ weights


def test_logistic_regression():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        features = rng.normal(size=(300, 8)) + 0.5
        labels = np.sign(features @ rng.normal(size=8) + rng.logistic(size=300))
        expected = scipy.optimize.minimize(
            logistic, np.zeros(8), (features, labels, np), jac="3-point", tol=1e-9
        ).x
        assert_solves_and_restarts(logistic, (features, labels), expected, 1e-4, 100)


def expanded_quadratic(x, hessian, pull, constant):
    return x @ hessian @ x - 2 * pull @ x + constant


def test_noise_in_f_that_is_far_larger_than_f():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix, expected = rng.normal(size=(200, 10)), rng.normal(size=10)
        hessian = matrix.T @ matrix
        args = (hessian, hessian @ expected, expected @ hessian @ expected)
        result = scg_jax.minimize(expanded_quadratic, np.zeros(10), args)
        again = scg_jax.minimize(expanded_quadratic, result.x, args)
        assert result.success
        assert again.success
        np.testing.assert_allclose([result.x, again.x], [expected, expected], atol=1e-3)


def valley(x, steepness):
    return jnp.sum((1 - x[:-1]) ** 2 + steepness * (x[1:] - x[:-1] ** 2) ** 2)


@pytest.mark.parametrize("n", [2, 4, 10])
def test_a_valley_too_narrow_for_the_dtype_is_no_success(n):
    x0s = np.random.default_rng(0).uniform(0, 0.7, (20, n))
    for steepness in (1e2, 1e3, 1e6, 1e7, 1e8):
        for x0 in x0s:
            result = scg_jax.minimize(valley, x0, (steepness,))
            assert result.success or steepness > 1e3
            assert result.fun < 1e-3 or not result.success


def test_a_valley_that_the_dtype_can_resolve_is_followed_to_its_end():
    def banana(x):
        return (x[0] - 2.7) ** 2 + 150 * (x[1] - x[0] ** 2) ** 2

    for x0 in np.random.default_rng(0).normal([-1, 1], 0.3, (100, 2)):
        result = scg_jax.minimize(banana, x0)
        assert result.success
        np.testing.assert_allclose(result.x, [2.7, 7.29], atol=5e-3)


def test_a_stiff_variable_does_not_hide_a_soft_one():
    def powell(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001) ** 2

    result = solve_and_check(powell, [0, 1])
    assert result.success == (abs(result.x[1] - 9.106) < 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_failures"),
    [("valley, n = 10", 15), ("factorisation, n = 16", 0), ("shifted power", 2)],
)
def test_seeded_valleys_and_saddles_give_no_false_success(name, most_failures, benchmark_module):
    script = benchmark_module("false_successes")
    (family,) = (family for family in script.FAMILIES if family.name == name)
    found = script.sweep(family._replace(count=30), np.dtype("float32"))
    assert found["False"] == found["False, flagged"] == 0
    assert 30 - found["Right"] - found["Right, flagged"] <= most_failures


@pytest.mark.slow
def test_a_long_step_that_fails_in_a_valley_is_not_taken_for_noise(benchmark_module):
    script = benchmark_module("false_successes")
    assert script.sweep(script.valley(2, 100), np.dtype("float32"))["False"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 3000])
def test_a_stiff_smoother_is_right_or_blames_the_dtype(n, benchmark_module):
    traps, rng = benchmark_module("traps"), np.random.default_rng
    trap, y = traps.smoother(n, 1, None), (1000 + np.cumsum(rng(0).normal(size=n))).astype("f")
    for weight in (1e5, 1e7, 1e9):
        result = scg_jax.minimize(trap.fun, y, (y, weight))
        assert result.success or (weight > 1e5 and result.status == scg_jax.Status.PRECISION_LIMIT)
        assert result.success or "float64" in result.message
        best = traps.smoothed(y.astype(float), weight)
        with jax.enable_x64(True):
            points = (np.asarray(result.x), best, best.astype("f"))
            found, least, rounded = (trap.fun(x.astype(float), y, weight) for x in points)
        assert not result.success or float(found - least) <= float(3 * (rounded - least) + 0.1)
