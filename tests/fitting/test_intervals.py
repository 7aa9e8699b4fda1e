import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from helpers import no_compiling
from jax.scipy.stats import poisson
from matplotlib.figure import Figure

import scg_jax
from scg_jax import minimize, profile_intervals, sum_of_squares

RISE = scipy.stats.chi2.ppf(0.95, 1) / 2
Z = scipy.stats.norm.ppf(0.975)


def normal(p, y):
    return jnp.sum((y - p["mean"]) ** 2) / p["sigma"] ** 2 / 2 + len(y) * jnp.log(p["sigma"])


def shaped(x, level_at, dip, wall):
    """x[1] is at its best at x[0], and the profile of x[0] takes several shapes."""
    profile = level_at * (1 - jnp.exp(-(x[0] ** 2) / 2 / level_at))
    profile -= dip * jnp.exp(-((x[0] - 4) ** 2) / 2)
    return jnp.where(x[0] < wall, jnp.nan, profile) + (x[1] - x[0]) ** 2 / 2


def test_a_normal_likelihood_has_its_analytic_intervals(dtype):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        unit = 10.0 ** rng.uniform(-4, 4)
        y, n = unit * (rng.normal(size=12) + 50 * seed), 12
        fit = minimize(normal, {"mean": y[0], "sigma": unit}, y)
        lower, upper = profile_intervals(normal, fit, y)

        reach = y.std() * np.sqrt(np.expm1(2 * RISE / n))
        ends = np.array([lower["mean"], upper["mean"]], float)
        np.testing.assert_allclose(ends - y.mean(), [-reach, reach], rtol=2e-3)
        for end in (lower["sigma"], upper["sigma"]):
            ratio = float(end) / y.std()
            np.testing.assert_allclose(n * (np.log(ratio) + (ratio**-2 - 1) / 2), RISE, rtol=4e-3)
        assert lower["sigma"] < fit.x["sigma"] < upper["sigma"] and upper["sigma"].dtype == dtype
    with no_compiling():
        profile_intervals(normal, fit, y, level=0.5)


def test_a_linear_fit_has_students_intervals():
    data = sm.datasets.longley.load_pandas()
    matrix, targets = sm.add_constant(data.exog.to_numpy()), data.endog.to_numpy()
    objective = sum_of_squares(lambda x: matrix @ x - targets)
    found = profile_intervals(objective, minimize(objective, np.zeros(7)), level=0.9)
    expected = sm.OLS(targets, matrix).fit()
    errors = (np.array(found).T - expected.conf_int(0.1)) / expected.bse[:, None]
    np.testing.assert_allclose(errors, 0, atol=1e-3)
    assert found.better is None


@pytest.mark.slow
def test_a_robust_fit_agrees_with_its_standard_errors():
    rng = np.random.default_rng(0)
    t, noise = np.linspace(-1, 1, 2000), rng.standard_t(2, size=2000)
    objective = sum_of_squares(lambda x: x[0] + x[1] * t - noise, loss="soft_l1")
    fit = minimize(objective, np.ones(2), hess_inv=True)
    lower, upper = profile_intervals(objective, fit)
    np.testing.assert_allclose(upper - lower, 2 * Z * fit.standard_errors(), rtol=0.01)


def test_ends_that_never_close_or_fail_and_a_lower_minimum():
    fit = minimize(shaped, np.array([0.3, 0.0]), (1.0, 0.0, -np.inf))
    lower, upper = profile_intervals(shaped, fit, (1.0, 0.0, -np.inf))
    assert lower[0] == -np.inf and upper[0] == np.inf

    lower, upper = profile_intervals(shaped, fit, (1e6, 0.0, -1.0))
    assert np.isnan(lower[0])
    np.testing.assert_allclose(upper[0], Z, rtol=1e-4)

    fit = minimize(shaped, np.array([0.3, 0.0]), (1.0, 2.0, -np.inf))
    with pytest.warns(UserWarning, match="lower minimum"):
        found = profile_intervals(shaped, fit, (1.0, 2.0, -np.inf))
    assert shaped(found.better, 1.0, 2.0, -np.inf) < fit.fun - 0.1


@pytest.mark.slow
def test_the_nearest_end_is_not_leapt():
    dose, rate = np.arange(1.0, 7), np.array([1.1, 1.8, 3.2, 3.7, 5.2, 5.6])
    objective = sum_of_squares(lambda p: p[0] * dose / (p[1] + dose) - rate)
    fit = minimize(objective, np.array([10.0, 10.0]))
    limit = fit.fun * (1 + scipy.stats.t.ppf(0.975, 4) ** 2 / 4)

    def excess(half):
        return np.linalg.lstsq((dose / (half + dose))[:, None], rate)[1][0] / 2 - limit

    lower, upper = profile_intervals(objective, fit)
    np.testing.assert_allclose(lower[1], scipy.optimize.brentq(excess, 1, 60), rtol=1e-3)
    assert upper[1] == np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fun", [lambda mean, k: mean - k * jnp.log(mean), lambda *a: -poisson.logpmf(*a[::-1])]
)
def test_a_rise_below_the_rounding_of_f_is_found(float32, fun):
    for count in (1e4, 1e6, 1e7):
        ends = np.float64(profile_intervals(fun, minimize(fun, 0.7 * count, count), count))
        rises = ends - count - count * np.log(ends / count)
        np.testing.assert_allclose(rises, RISE, rtol=0.01)


@pytest.mark.slow
def test_a_long_sum_in_float32_has_its_analytic_intervals(float32):
    y = np.float32(np.random.default_rng(0).normal(170, 10, 500_000))
    fit = minimize(normal, {"mean": 100.0, "sigma": 30.0}, y)
    lower, upper = profile_intervals(normal, fit, y)
    reach = Z * np.std(y, dtype=float) / len(y) ** 0.5
    np.testing.assert_allclose(upper["mean"] - lower["mean"], 2 * reach, rtol=0.005)
    np.testing.assert_allclose(upper["sigma"] - lower["sigma"], 2**0.5 * reach, rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("is_tied", [False, True])
def test_only_what_is_fitted_takes_a_degree_of_freedom(float32, is_tied):
    t, y = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1])
    objective = sum_of_squares(lambda p: p[0] * t + p[1] + p[2] - y)
    options = {"constraints": scg_jax.Constraint(lambda p: p[1] - p[2], 0, 0)} if is_tied else {}
    ends = profile_intervals(objective, minimize(objective, np.ones(3), **options), **options)
    expected = sm.OLS(y, sm.add_constant(t)).fit().conf_int()
    np.testing.assert_allclose(np.array(ends)[:, 0], expected[1], rtol=1e-3)
    shared = expected[0] / 2 if is_tied else [-np.inf, np.inf]
    np.testing.assert_allclose(np.array(ends)[:, 2], shared, rtol=5e-3)


@pytest.mark.slow
def test_a_tiny_f_scale_leaves_no_estimate_of_the_noise():
    t, noise = np.linspace(0, 10, 50), np.random.default_rng(0).normal(0, 1000, 50)
    objective = sum_of_squares(lambda p: p[0] * t + p[1] - noise, loss="huber")
    fit = minimize(objective, np.ones(2), hess_inv=True)
    assert fit.success and np.isnan(fit.standard_errors()).all()
    with pytest.warns(UserWarning, match="larger f_scale"):
        assert np.isnan(profile_intervals(objective, fit)).all()


def test_bounds_and_the_fits_masks_are_respected():
    def bowl(x):
        return jnp.sum((x - jnp.array([1.0, -1, 0, 0])) ** 2) / 2

    bounds, fixed = (0, np.array([5, 5, 1.5, 9])), np.array([0, 0, 0, 1], bool)
    fit = minimize(bowl, np.ones(4), bounds=bounds, fixed=fixed)
    lower, upper = profile_intervals(bowl, fit, bounds=bounds)
    np.testing.assert_array_equal(lower, [0, 0, 0, 1])
    np.testing.assert_allclose(upper, [1 + Z, np.sqrt(1 + Z**2) - 1, 1.5, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_redundant_variable_is_unbounded(dtype):
    def fun(x):
        return (x[0] + x[1] - 3) ** 2 / 2 + (x[2] - 1) ** 2 / 2 + 10

    lower, upper = profile_intervals(fun, minimize(fun, np.ones(3)))
    np.testing.assert_allclose(lower, [-np.inf, -np.inf, 1 - Z], rtol=1e-3)
    np.testing.assert_allclose(upper, [np.inf, np.inf, 1 + Z], rtol=1e-3)


@pytest.mark.slow
def test_constraints_are_respected():
    def fun(x):
        return jnp.sum(x**2) / 2

    rows = scg_jax.Constraint(lambda x: jnp.stack([x[0] - x[1], x[2]]), [0, -1], [0, np.inf])
    fit = minimize(fun, np.ones(3), constraints=rows)
    lower, upper = profile_intervals(fun, fit, constraints=rows)
    np.testing.assert_allclose(lower, [-Z / 2**0.5, -Z / 2**0.5, -1], rtol=1e-3)
    np.testing.assert_allclose(upper, [Z / 2**0.5, Z / 2**0.5, Z], rtol=1e-3)
    with pytest.raises(ValueError, match="had constraints"):
        profile_intervals(fun, fit)


def test_the_profiles_are_drawn():
    y = np.random.default_rng(0).normal(size=12)
    found = profile_intervals(normal, minimize(normal, {"mean": y[0], "sigma": 1.0}, y), y)
    panels = scg_jax.plot.intervals(found, ax=Figure().subplots(1, 2))
    assert [panel.get_xlabel() for panel in panels] == ["x['mean']", "x['sigma']"]
    means, rises = panels[0].lines[0].get_data()
    np.testing.assert_allclose(rises, 6 * np.log1p((means - y.mean()) ** 2 / y.var()), atol=0.05)
    with pytest.raises(ValueError, match="no profile 'mean'"):
        scg_jax.plot.intervals(found, "mean")


def test_bad_requests_are_refused():
    y = np.random.default_rng(0).normal(size=12)
    fit = minimize(normal, {"mean": y[0], "sigma": 1.0}, y)
    with pytest.raises(ValueError, match="level must be a probability"):
        profile_intervals(normal, fit, y, level=95)
    with pytest.raises(ValueError, match="args and options of that fit"):
        profile_intervals(normal, fit, 2 * y)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda fit: profile_intervals(normal, fit, y))(fit)
    with pytest.raises(TypeError, match="result must be"):
        profile_intervals(normal, fit.x, y)
    with pytest.raises(TypeError, match=r"sum_of_squares\(residuals\)"):
        profile_intervals(lambda p: y - p["mean"], fit)
