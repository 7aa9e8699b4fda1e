"""Without a gtol, success means a minimum: saddles, flat directions, noise and odd derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosen
from jax.lax import stop_gradient
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

from scg_jax import Status, minimize

S, A = jnp.sum, jnp.array


@pytest.mark.parametrize("method", ["scg", "prp+"])
def test_a_saddle_is_left(method, float32):
    result = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], method=method)
    assert result.success and result.nhev > 0
    assert_allclose(abs(result.x), [0, 1], atol=1e-5)
    assert "undetermined" not in result.message


def test_a_saddle_among_many_variables_is_left():
    def wells(x):
        return S((x**2 - 1) ** 2)

    for x0 in (np.zeros(3000), np.r_[np.linspace(0.5, 2, 2999), 0]):
        result = minimize(wells, x0)
        assert result.success
        assert_allclose(abs(result.x), 1, rtol=1e-9)


def test_a_mixture_leaves_the_saddle_where_its_components_coincide(dtype):
    def fun(p, y):
        density = jax.scipy.stats.norm.pdf
        return -S(jnp.log(density(y, p[0], p[2]) + density(y, p[1], p[3])))

    curvatures = jax.jit(lambda *at: jnp.linalg.eigvalsh(jax.hessian(fun)(*at)))
    for seed in range(10):
        y = np.random.default_rng(seed).gamma(2.0, size=200)
        result = minimize(fun, np.ones(4), y)
        assert result.success and curvatures(result.x, y).min() > 0
        assert result.fun < fun(np.repeat([y.mean(), y.std()], 2), y) - 1


def misfit_of_product(x, target):
    return S((x["w"] @ x["h"] - target) ** 2)


def test_a_saddle_with_no_curvature_along_any_axis_is_left_into_the_box():
    target = np.outer([1.0, 2, 3], [2, 1])
    start = {"w": np.zeros((3, 1)), "h": np.zeros((1, 2))}
    result = minimize(misfit_of_product, start, target, bounds=(0, None))
    assert result.success and result.fun < 1e-20
    assert "undetermined" in result.message


@pytest.mark.slow
def test_factorising_wine_ends_promptly():
    wine, rng = load_wine().data, np.random.default_rng(0)
    start = {"w": rng.random((178, 3)), "h": rng.random((3, 13))}
    result = minimize(misfit_of_product, start, wine, bounds=(0, None))
    assert result.success and result.nit < 3000
    # The best rank-3 fit with no bounds happens to have non-negative factors.
    assert_allclose(result.fun, np.sum(np.linalg.svd(wine)[1][3:] ** 2), rtol=1e-9)


def test_an_unused_variable_stays_put_and_is_reported(float32):
    result = minimize(lambda x: rosen(x[:2]), [-1.2, 1, 7])
    assert result.success and result.x[2] == 7
    assert_allclose(result.x[:2], 1, atol=1e-4)
    assert "undetermined" in result.message


@pytest.mark.slow
def test_an_adaptive_ode_solver_ends_at_its_own_precision():
    def path(rates, rtol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: A([y[1], -k[0] * jnp.sin(y[0]) - k[1] * y[1]])),
            diffrax.Tsit5(), 0.0, 5.0, 0.1, A([1.0, 0]), args=rates, throw=False,
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, 5, 20)),
            stepsize_controller=diffrax.PIDController(rtol, rtol),
        ).ys  # fmt: skip

    def misfit(rates, observed, rtol):
        return S((path(rates, rtol) - observed) ** 2)

    with jax.numpy_rank_promotion("allow"):
        observed = path(A([2.0, 0.3]), 1e-12)
        for rtol in (1e-4, 1e-6):
            result = minimize(misfit, [1.8, 0.4], (observed, np.array(rtol)))
            assert result.success and result.nhev == 0
            assert_allclose(result.x, [2, 0.3], rtol=10 * rtol)


def on_host(function, x, shape):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(shape, x.dtype), x)


@pytest.mark.filterwarnings("ignore:overflow")  # of a trial that is then backed away from
def test_a_host_function_with_its_own_gradient_in_bad_units():
    units = np.array([1e-6, 1e5])

    def value(x):
        return np.sum(np.cosh(np.asarray(x) / units - [1, 2])) + (x[0] / units[0] - 1) ** 2

    def gradient(x):
        x = np.asarray(x) / units
        return (np.sinh(x - [1, 2]) + np.array([2 * (x[0] - 1), 0])) / units

    result = minimize(
        lambda x: on_host(lambda x: np.asarray(value(x)), x, ()),
        [0, 0],
        jac=lambda x: on_host(gradient, x, (2,)),
    )
    assert result.success and result.nhev == 0
    assert_allclose(result.x / units, [1, 2], rtol=1e-9)


def odd_second_derivative(x, is_cut):
    """Through autodiff it is 0 everywhere, or NaN everywhere."""
    cut = stop_gradient(rosen(x)) + stop_gradient(jax.grad(rosen)(x)) @ (x - stop_gradient(x))
    return jax.lax.cond(is_cut, lambda: cut, lambda: rosen(x) + (is_cut * x[0] ** 2) ** 1.5)


def test_differences_stand_in_where_autodiff_gives_a_wrong_hessian(float32):
    for is_cut in (True, False):
        result = minimize(odd_second_derivative, [-1.2, 1], np.array(is_cut))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-4)


def test_many_variables_with_a_kink_or_a_wrong_gradient_fail(float32):
    centres = np.random.default_rng(0).normal(size=200)

    def fun(x, kink, bias):
        return S((x - centres) ** 2 + kink * abs(x) + bias * (x - stop_gradient(x)))

    for kink, bias in ((1.0, 0.0), (0.0, 0.1)):
        assert minimize(fun, np.ones(200), (kink, bias)).status == Status.LINE_SEARCH_FAILED
    assert minimize(fun, np.ones(200), (0.0, 0.0)).success


def test_an_easy_solve_does_not_pay_for_the_whole_hessian(float32):
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(3000, 300)), rng.normal(size=3000)
    result = minimize(lambda x, a: S((a @ x - targets) ** 2), np.zeros(300), matrix)
    assert result.success and result.nhev < 60
    assert_allclose(result.x, np.linalg.lstsq(matrix, targets)[0], atol=1e-6)


def test_limits_round_into_the_box(float32):
    def fun(x):
        return x[0] + 1e-3 * x[0] * jnp.log(x[0]) - x[1] + 1e-3 * (1 - x[1]) * jnp.log(1 - x[1])

    result = minimize(fun, [1, 0], bounds=([1e-100, 0], [np.inf, 1 - 1e-12]))
    assert result.success
    assert 0 < result.x[0] < 1e-30 and 1 - 1e-6 < result.x[1] < 1
