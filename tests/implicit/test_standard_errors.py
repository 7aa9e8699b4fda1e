"""`hess_inv` and `standard_errors`, beside statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import LEAN, least_squares
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import Solver, minimize, multistart

QUICK = {"gtol": 1e-9, "method": "prp+", "hess_inv": True}  # which compiles soonest
RNG = np.random.default_rng(0)
MATRIX, TARGETS = RNG.normal(size=(12, 4)), RNG.normal(size=12)


def dataset(name):
    data = getattr(sm.datasets, name).load_pandas()
    return sm.add_constant(np.asarray(data.exog, float)), np.asarray(data.endog, float)


def logistic(beta, features, labels):
    return jnp.sum(jnp.logaddexp(0, features @ beta) - labels * (features @ beta))


def poisson(beta, features, counts):
    return jnp.sum(jnp.exp(features @ beta) - counts * (features @ beta))


def errors_by_hand(matrix, targets):
    return sm.OLS(targets, matrix).fit().bse


def test_least_squares_on_longley_matches_statsmodels(dtype):
    """Its Hessian has a condition number of 2e19, and of 2e9 in the best units."""
    features, targets = dataset("longley")
    fit = minimize(least_squares, np.zeros(7), (features, targets), hess_inv=True)
    errors = fit.standard_errors(observations=16)
    assert errors.dtype == dtype
    rtol = 1e-9 if dtype == np.float64 else 2e-3
    assert_allclose(errors, errors_by_hand(features, targets), rtol=rtol)


@pytest.mark.parametrize(
    ("name", "fun", "family"),
    [
        ("spector", logistic, sm.families.Binomial()),
        pytest.param("cpunish", poisson, sm.families.Poisson(), marks=pytest.mark.slow),
        pytest.param("randhie", poisson, sm.families.Poisson(), marks=pytest.mark.slow),
    ],
)
def test_generalised_linear_models_match_statsmodels(name, fun, family):
    features, outcomes = dataset(name)
    expected = sm.GLM(outcomes, features, family).fit(tol=1e-13)
    fit = minimize(fun, np.zeros(features.shape[1]), (features, outcomes), hess_inv=True)
    assert_allclose(fit.standard_errors(), expected.bse, rtol=1e-7)
    assert_allclose(fit.hess_inv, expected.cov_params(), rtol=1e-6)


def test_a_failed_solve_gives_nan():
    fit = minimize(least_squares, np.zeros(4), (MATRIX, TARGETS), maxiter=1, **QUICK)
    assert not fit.success
    assert np.isnan(fit.hess_inv).all()
    assert np.isnan(fit.standard_errors()).all()


@pytest.mark.parametrize("seed", range(5))
def test_only_the_variables_that_the_data_does_not_determine_are_nan(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 4))
    matrix[:, 2] = rng.uniform(0.1, 3) * matrix[:, 0] if seed else 0
    errors = minimize(least_squares, np.zeros(4), (matrix, TARGETS), **QUICK).standard_errors(12)
    assert_array_equal(np.isnan(errors), [seed > 0, False, True, False])
    assert_allclose(errors[1::2], errors_by_hand(np.delete(matrix, 2, 1), TARGETS)[1:], rtol=1e-6)


def test_too_few_observations_leave_no_estimate_of_the_noise():
    fit = minimize(least_squares, np.zeros(4), (MATRIX, TARGETS), **QUICK)
    assert np.isnan(fit.standard_errors(observations=4)).all()
    assert_allclose(fit.hess_inv, np.linalg.inv(2 * MATRIX.T @ MATRIX), rtol=1e-10)


def test_in_a_batch_a_symmetry_is_nan_however_loosely_it_is_solved(float32):
    """Off the floor of its valley, a symmetry has a small curvature of either sign."""
    t, rng = np.linspace(0, 3, 20), np.random.default_rng(1)
    y = 2 * t + 1 + 0.1 * rng.normal(size=(200, 20))
    expected = [errors_by_hand(np.c_[t, 0 * t + 1], row)[1] for row in y]

    def misfit(p, y):
        return jnp.mean((p[0] * p[1] * t + p[2] - y) ** 2)

    for gtol in (1e-3, 1e-5):
        options = QUICK | {"gtol": gtol, "batched_args": (y,)}
        fits = multistart(misfit, rng.uniform(0.3, 3, (200, 3)), **options)
        errors, success = np.asarray(fits.standard_errors(20)), np.asarray(fits.success)
        assert success.mean() > 0.9
        assert np.isnan(errors[:, :2]).all()
        assert_allclose(errors[success, 2], np.array(expected)[success], rtol=1e-2)
    assert_array_equal(fits[7].standard_errors(20), errors[7])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [lambda x: x[0] ** 4, lambda x: jnp.logaddexp(0, -x[0]), lambda x: -((x[0] - 1) ** 2)],
    ids=["flat minimum", "separated data", "saddle"],
)
def test_a_success_without_a_true_curvature_is_nan(fun):
    fit = minimize(lambda x: fun(x) + 2 * x[1] ** 2, np.ones(2), **QUICK)
    assert fit.success
    assert_allclose(fit.standard_errors(), [np.nan, 0.5])


def test_fixed_and_bounded_variables_are_left_out():
    def fun(x):
        return least_squares(jnp.r_[x["a"], x["c"]], MATRIX, TARGETS) + x["b"] @ x["b"]

    x0 = {"a": np.zeros(3), "b": np.ones(2), "c": 0.0, "flag": np.array(True)}
    fixed = {"a": np.array([False, True, False]), "b": True, "c": False, "flag": None}
    bounds = ({"a": None, "b": None, "c": 5, "flag": None}, None)
    fit = minimize(fun, x0, fixed=fixed, bounds=bounds, **QUICK)
    assert fit.x["c"] == 5
    expected, free = np.zeros((7, 7)), MATRIX[:, [0, 2]]
    expected[np.ix_([0, 2], [0, 2])] = np.linalg.inv(2 * free.T @ free)
    assert len(ravel_pytree(fit.x)[0]) == 7
    assert_allclose(fit.hess_inv, expected, rtol=1e-9)
    errors = fit.standard_errors(observations=12)
    variances = 2 * fit.fun / (12 - 2) * np.diag(expected)
    assert_allclose(np.r_[errors["a"], errors["b"], errors["c"]], np.sqrt(variances[:6]))


@pytest.mark.slow
def test_each_part_of_a_complex_variable_has_its_error():
    def fun(z):
        return jnp.sum(2 * (z.real - 1) ** 2 + 8 * (z.imag + 1) ** 2)

    fit = minimize(fun, np.zeros(2, complex), fixed=[False, True], **QUICK)
    assert_allclose(fit.standard_errors(), [0.5 + 0.25j, 0])
    assert_allclose(fit.hess_inv, np.diag([1 / 4, 0, 1 / 16, 0]), atol=1e-14)


@pytest.mark.slow
def test_an_objective_without_second_derivatives_gets_differences(dtype):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, cotangent: (y * cotangent,))
    counts = np.array([30.0, 1.0, 400.0])
    fit = minimize(lambda x: jnp.sum(exp(x) - counts * x), np.ones(3), hess_inv=True)
    assert_allclose(fit.standard_errors(), counts**-0.5, rtol=20 * np.finfo(dtype).eps ** 0.5)


def test_errors_work_under_jit_and_vmap_and_have_derivatives():
    def error(a):  # the minimum is at log(a), where the curvature is a
        return minimize(lambda x: jnp.exp(x) - a * x, 0.0, hess_inv=True, **LEAN).standard_errors()

    a = np.array([0.5, 4.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(a)
    assert_allclose(values, a**-0.5, rtol=1e-7)
    assert_allclose(slopes, -0.5 * a**-1.5, rtol=1e-7)


def test_it_lowers_for_accelerators(float32):
    def errors(x0):
        return minimize(least_squares, x0, (MATRIX, TARGETS), **QUICK).standard_errors(12)

    exported = jax.export.export(jax.jit(errors), platforms=["cuda"])(np.zeros(4, np.float32))
    assert "cusolver" in exported.mlir_module()


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match=r"1,000,000 variables needs 88,000.0 GB"):
        minimize(lambda x: x @ x, np.ones(10**6), hess_inv=True)
    with pytest.raises(ValueError, match="in each of 10,000 solves needs"):
        multistart(lambda x: x @ x, np.ones((10_000, 2_000), np.float32), hess_inv=True)
    with pytest.raises(TypeError, match="pass its state to minimize"):
        Solver(least_squares, hess_inv=True)
    plain = minimize(least_squares, np.zeros(4), (MATRIX, TARGETS), **QUICK | {"hess_inv": False})
    assert plain.hess_inv is None
    with pytest.raises(ValueError, match="hess_inv=True"):
        plain.standard_errors()
    fit = minimize(least_squares, np.zeros(4), (MATRIX, TARGETS), **QUICK)
    for observations in (0, "12", TARGETS, True):
        with pytest.raises(ValueError, match="observations must be"):
            fit.standard_errors(observations)


def by_plain_call(fun, x0, **options):
    return minimize(fun, x0, **options).standard_errors(12)


def under_jit(fun, x0, **options):
    return jax.jit(lambda x0: by_plain_call(fun, x0, **options))(x0)


def in_a_batch(fun, x0, **options):
    return multistart(fun, np.stack([x0] * 3), **options).standard_errors(12)[1]


FRONT_ENDS = [
    by_plain_call,
    pytest.param(under_jit, marks=pytest.mark.slow),
    pytest.param(in_a_batch, marks=pytest.mark.slow),
]


def gradient_on_the_host(x):
    def gradient(x):
        return 2 * MATRIX.T @ (MATRIX @ np.asarray(x) - TARGETS)

    return jax.pure_callback(gradient, x, x)  # which has no rule for vmap


@pytest.mark.parametrize("errors_of", FRONT_ENDS)
@pytest.mark.parametrize("place", ["jac", "backward rule"])
def test_a_gradient_from_the_host_gives_errors_by_differences(place, errors_of):
    def fun(x):
        return least_squares(x, MATRIX, TARGETS)

    if place == "jac":
        errors = errors_of(fun, np.zeros(4), jac=gradient_on_the_host, **QUICK)
    else:
        ruled = jax.custom_vjp(fun)
        ruled.defvjp(lambda x: (fun(x), x), lambda x, g: (g * gradient_on_the_host(x),))
        errors = errors_of(ruled, np.zeros(4), **QUICK)
    assert_allclose(errors, errors_by_hand(MATRIX, TARGETS), rtol=1e-7)


@pytest.mark.parametrize("errors_of", FRONT_ENDS)
@pytest.mark.parametrize("holder", ["mask", "bound"])
def test_an_infinite_slope_in_a_held_variable_leaves_the_others_their_errors(holder, errors_of):
    t = np.linspace(0, 1, 12)
    line, y = np.c_[0 * t + 1, t], 1 + 2 * t - t * t + 0.05 * TARGETS

    def residuals(p):
        return p[0] + p[1] * t + jnp.sqrt(p[2]) * t * t - y

    options = {"fixed": np.array([False, False, True])}
    if holder == "bound":  # on which the gradient must be finite
        options = {
            "bounds": (np.array([-np.inf, -np.inf, 0]), None),
            "jac": lambda p: jnp.append(2 * residuals(p) @ line, 1.0),
        }
    errors = errors_of(lambda p: jnp.sum(residuals(p) ** 2), np.zeros(3), **options, **QUICK)
    assert_allclose(errors, [*errors_by_hand(line, y), 0], rtol=1e-7)
