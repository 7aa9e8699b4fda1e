"""Points that look like minima and are none: saddles at any size, poles, stiff terms, plateaus."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import statsmodels.api as sm
from helpers import least_squares, rosen
from numpy.testing import assert_allclose

from scg_jax import Solver, Status, as_optax, minimize, multistart

pytestmark = pytest.mark.usefixtures("float32")
S, rng = jnp.sum, np.random.default_rng
slow = pytest.mark.slow


@pytest.fixture
def traps(benchmark_module):
    return benchmark_module("traps")


@slow
def test_the_judge_of_the_sweep_knows_a_saddle_a_pole_and_a_plateau(benchmark_module, traps):
    def is_minimum(trap, x):
        start, data = trap.draw(rng(0))
        judge = benchmark_module("judge").Judge(trap, np.dtype("float32"))
        return judge.is_minimum(np.array(x(*data)), start, [np.asarray(array) for array in data])

    saddle, (weibull, _, mixture, saturation, _) = traps.hidden_saddle(100, 1, None), traps.FEW
    assert is_minimum(saddle, lambda _, centres, __: [15, 15, *centres])
    assert not is_minimum(saddle, lambda _, centres, __: [0, 0, *centres])
    assert not is_minimum(weibull, lambda y: [0.6, y.min() - 1e-6, 3.5])
    assert not is_minimum(mixture, lambda y: [0, y[-1], 0, -60, -4])
    assert not is_minimum(saturation, lambda y: [y[1:].mean(), y[1:].mean() - y[0], 186])


@slow
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_factorisation_from_ones_reaches_full_rank(bounds):
    draws = rng(0)
    product = draws.normal(size=(250, 4)) @ draws.normal(size=(4, 250))
    target = 100 + product + 0.02 * draws.normal(size=product.shape)
    start = (np.ones((250, 5)),) * 2
    result = minimize(lambda x, t: S((x[0] @ x[1].T - t) ** 2), start, target, bounds=bounds)
    assert result.success and result.undetermined
    assert_allclose(result.fun, np.sum(np.linalg.svd(target)[1][5:] ** 2), rtol=1e-2)


def double_well(u):
    n = len(u) + 1
    return n * S(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 + 50 * S((u**2 - 1) ** 2) / n


@pytest.mark.parametrize(
    ("n", "bounds"),
    [(200, None), pytest.param(200, (0, None), marks=slow), pytest.param(3000, None, marks=slow)],
)
def test_a_double_well_is_left_from_its_ridge(n, bounds):
    result = minimize(double_well, np.zeros(n), bounds=bounds)
    assert result.success and not result.undetermined
    # Each of its two walls costs the integral of 10 (1 - u^2) over the way from 0 to 1.
    assert_allclose(result.fun, 40 / 3, rtol=0.02)


def test_one_slight_negative_curvature_is_found_in_any_direction():
    """The gradient is 0 at the start, and the Hessian is a reflection of a diagonal one."""

    def fun(x, mirror, curvatures):
        y = x - 2 * mirror * (mirror @ x)
        return curvatures @ y**2 / 2 + y[0] ** 4

    for seed in range(20):
        draws = rng(seed)
        mirror, depth = draws.normal(size=5000), 10 ** draws.uniform(-4, -1)
        curvatures = np.r_[-depth, np.geomspace(10 ** draws.uniform(-3, 0), 1, 4999)]
        curvatures[1 : 1 + 1000 * (seed % 2)] = 0  # flat directions must not hide it
        result = minimize(fun, np.zeros(5000), (mirror / np.linalg.norm(mirror), curvatures))
        assert result.success and result.undetermined == (seed % 2), seed
        assert_allclose(result.fun, -(depth**2) / 16, rtol=0.02)


@pytest.mark.parametrize("n", [4, pytest.param(2000, marks=slow)])
def test_stiff_variables_do_not_excuse_the_others(n):
    def fun(x, weights):
        return weights @ (x[:2] ** 2 - 2) ** 2 + rosen(x[2:4]) + S((x[4:] - 1) ** 2)

    for weight, seed in itertools.product((1e8, 1e12, 1e14, 1e16), range(20 if n < 100 else 2)):
        start = np.r_[1.5, 1.5, -1.2, 1, np.zeros(n - 4)] + 0.05 * rng(seed).normal(size=n)
        result = minimize(fun, start, np.array([weight, weight ** (seed % 2)]))
        assert result.success or weight > 1e12, (weight, seed)
        is_clear = result.success and not result.undetermined
        # An inexact step of linear CG stirs the stiff ones, whose rounding then hides a gain.
        assert is_clear or (n > 100 and weight > 1e8), (weight, seed)
        if is_clear:
            assert_allclose(result.x, np.r_[2**0.5, 2**0.5, np.ones(n - 2)], atol=3e-3)


@pytest.mark.parametrize("n", [20, pytest.param(3000, marks=slow)])
def test_zeros_in_a_solution_are_neither_flagged_nor_slow(n):
    """Their Newton steps are as large as they are, as both come from rounding the others."""
    kernel = np.array([0.15, 0.7, 0.15])

    def misfit(x, y):
        return S((jnp.convolve(x, kernel, "same") - y) ** 2)

    def work(truth, start, noise):
        result = minimize(misfit, start, np.convolve(truth, kernel, "same") + noise)
        assert result.success and not result.undetermined
        assert_allclose(result.x, truth, atol=1e-6 + 3 * abs(noise).max())
        return result.njev + result.nhev

    for seed in range(12):
        values, start, noise = rng(seed).normal(size=(3, n))
        start, noise = start * (seed % 2), 1e-5 * noise * (seed % 3 == 0)
        spikes = values * (np.arange(n) % 10 == 3)
        assert work(spikes, start, noise) <= 3 * work(values, start, noise), seed


def summed_in_pairs(x, matrix, y):
    return jnp.sum((jnp.sum(matrix * x[None], axis=1) - y) ** 2)


def summed_in_turn(x, matrix, y):
    """Its gradient adds one row after another, as a product with a matrix may, and loses digits."""
    return jnp.sum(jax.lax.map(lambda row: row[0] @ x - row[1], (matrix, y)) ** 2)


@pytest.mark.parametrize(
    ("fun", "rows", "errors"),
    [
        (least_squares, 1000, 1),
        (summed_in_turn, 100_000, 1),
        pytest.param(summed_in_pairs, 1_000_000, 2, marks=slow),  # that is 32 roundings of f
    ],
)
def test_a_trend_in_calendar_years_is_within_its_standard_errors(fun, rows, errors, traps):
    for seed in range(4):
        start, data = traps.trend(rows, 1).draw(rng(seed))
        matrix, y = (array.astype("f") for array in data)
        result = minimize(fun, start, (matrix, y))
        sizes = np.linalg.norm(matrix.astype(float), axis=0)
        fit = sm.OLS(y.astype(float), matrix / sizes).fit()
        assert result.success
        assert np.all(abs(np.asarray(result.x) * sizes - fit.params) <= errors * fit.bse), seed


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("Weibull", 0),
        *(pytest.param(*case, marks=slow) for case in [("gamma", 0), ("Weibull", 2000)]),
    ],
)
def test_a_pole_is_a_failure(name, n, traps):
    (trap,) = (trap for trap in traps.FEW if trap.name == name)
    trap = traps.among(n, 1, trap) if n else trap
    for seed in range(8):
        result = minimize(trap.fun, *trap.draw(rng(seed)))
        assert result.status == Status.LINE_SEARCH_FAILED and "pole" in result.message, seed


@slow
def test_the_best_of_a_batch_is_no_spike(traps):
    _, (y,) = traps.draw_mixture(rng(0))
    y[:30] += 3
    starts = np.array([[0, y[-1], 0, -2, 0], [0, 3, 0, 0, 0], [3, 0, 0, 0, 0]])
    batch = multistart(traps.mixture, starts, (y,))
    assert list(batch.success) == [False, True, True]
    assert batch.fun[0] < batch.best().fun and np.all(batch.best().x[2:4] > -1)


@slow
def test_a_spike_is_no_success_even_where_the_gradient_overflows(traps, dtype):
    for seed in range(40):
        result = minimize(traps.mixture, *traps.draw_mixture(rng(seed)))
        assert result.success == np.all(abs(result.x[2:4]) < 5), seed
        assert result.x.dtype == dtype


@slow
@pytest.mark.parametrize(("n", "precision"), [(3, "float64"), (100, "float32")])
def test_a_coefficient_far_down_its_tail_is_undetermined(n, precision, traps):
    """Its curvature may be 1e-150 of the others', and a difference would step off the tail."""
    trap = traps.among(n, 1, traps.FEW[-1])
    with jax.enable_x64(precision == "float64"):
        for seed in range(40):
            assert minimize(trap.fun, *trap.draw(rng(seed))).undetermined, seed


@slow
def test_the_error_in_x_does_not_make_a_symmetry_seem_determined(benchmark_module):
    script = benchmark_module("false_successes")
    (family,) = (family for family in script.FAMILIES if family.name == "redundant")
    with jax.enable_x64(True):
        found = script.sweep(family._replace(count=100), np.dtype("float64"))
    assert found["Right, flagged"] >= 99


def saturation_data(traps, seed):
    (y,), times = traps.draw_saturation(rng(seed))[1], np.linspace(0, 5, 60)
    fit = scipy.optimize.least_squares(
        lambda p: p[0] - p[1] * np.exp(-p[2] * times) - y, [760, 6, 7]
    )
    return y, fit.x


@pytest.mark.parametrize("n", [3, pytest.param(2000, marks=slow)])
def test_a_plateau_is_left_for_the_minimum_behind_it(n, traps):
    def fun(x, y):
        return traps.saturation(x[:3], y) + S((x[3:] - 2) ** 2)

    for seed in range(6):
        y, expected = saturation_data(traps, seed)
        result = minimize(fun, np.ones(n), y)
        assert result.success and not result.undetermined
        assert_allclose(result.x[:3], expected, rtol=2e-3)
        # From a start on the plateau, the way back need not lead off it.
        result = minimize(fun, np.r_[760, 6, 500, np.ones(n - 3)], y)
        assert result.success and result.undetermined == (result.x[2] > 10)


@slow
def test_every_front_end_looks_back(traps):
    (y, expected), start = saturation_data(traps, 0), jnp.array([760.0, 6, 500])

    def fun(x):
        return traps.saturation(x, y)

    @jax.jit
    def update(x, state):
        value, grad = jax.value_and_grad(fun)(x)
        step, state = as_optax().update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, step), state

    solver = Solver(fun)
    state, (x, memory), step = (
        solver.init(start),
        (start, as_optax().init(start)),
        jax.jit(solver.step),
    )
    for _ in range(60):
        state, (x, memory) = step(state), update(x, memory)
    pool = multistart(fun, jnp.stack([start, jnp.ones(3)]), schedule="pool")
    assert_allclose([state.x, x, *pool.x], [expected] * 4, rtol=2e-3)


@slow
def test_a_look_back_keeps_to_the_limits(traps):
    y, start = saturation_data(traps, 0)[0], np.array([760.0, 6, 500])
    whole = minimize(traps.saturation, start, y, maxfev=10_000)
    for maxfev in range(2, int(whole.nfev)):
        cut = minimize(traps.saturation, start, y, maxfev=maxfev)
        assert cut.nfev <= maxfev and (not cut.success or cut.x[2] < 10), maxfev
    for maxiter in range(int(whole.nit)):
        cut = minimize(traps.saturation, start, y, maxiter=maxiter, maxfev=10_000)
        assert cut.nit <= maxiter and (not cut.success or cut.x[2] < 10)
        assert minimize(traps.saturation, cut.state, y, maxfev=10_000).x[2] < 10


@pytest.mark.parametrize("link", ["logistic", pytest.param("Poisson", marks=slow)])
def test_separated_data_is_undetermined_and_other_data_is_not(link):
    def fun(x, matrix, y):
        score = matrix @ x
        return S((jnp.exp(score) if link == "Poisson" else jnp.logaddexp(0, score)) - y * score)

    for seed in range(10):
        draws = rng(seed)
        z, flagged = draws.normal(size=200), draws.random(200) < 0.2
        y = draws.poisson(np.exp(z / 2)) if link == "Poisson" else z + draws.logistic(size=200) > 0
        for column in (flagged, ~flagged):  # the second runs off along a mix with the intercept
            matrix = np.c_[np.ones(200), z, column]
            posed, separated = (
                minimize(fun, np.zeros(3), (matrix, 1.0 * v)) for v in (y, y * ~flagged)
            )
            assert posed.success and not posed.undetermined
            assert separated.success and separated.undetermined, seed
            assert minimize(fun, separated.x, (matrix, 1.0 * y * ~flagged)).undetermined
        if link == "logistic":
            complete = minimize(fun, np.zeros(3), (matrix, 1.0 * (z > 0)))
            assert complete.undetermined or not complete.success


def test_an_ill_conditioned_fit_is_not_undetermined():
    data = sm.datasets.longley.load_pandas()
    matrix, y = sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()
    result = minimize(least_squares, np.zeros(7), (matrix, y))
    assert result.success and not result.undetermined
    matrix[:, 1] = matrix[:, 3] + matrix[:, 4]
    result = minimize(least_squares, np.zeros(7), (matrix, y))
    assert result.success and result.undetermined


@slow
def test_clusters_stay_whole(traps):
    batch = multistart(traps.cluster, rng(0).uniform(-1.7, 1.7, (200, 114)))
    assert np.all(batch.success) and np.all(batch.fun < -150)
    assert np.ptp(np.reshape(batch.x, (200, -1, 3)), axis=1).max() < 8


@slow
def test_a_far_start_does_not_make_a_valley_seem_to_end_at_zero():
    kelvin = np.linspace(300, 350, 12)

    def arrhenius(p):
        return S(
            (p[0] * jnp.exp(-p[1] / 8.314 / kelvin) - 1e13 * np.exp(-1e5 / 8.314 / kelvin)) ** 2
        )

    def steep(x):
        return (1 - x[0]) ** 2 + 1e6 * (x[1] - x[0] ** 2) ** 2

    for energy in np.linspace(3e4, 8e4, 11):
        fit = minimize(arrhenius, np.array([1e13, energy]))
        assert fit.success
        assert_allclose(fit.x[1], 1e5, rtol=1e-4)
    for x0 in ([537.2, 88.0], [-3252.1, 215.6], [-819.4, -77.1], [-33290.6, -59861.5]):
        fit = minimize(steep, np.array(x0))
        assert not fit.success or fit.undetermined or abs(fit.x[0] - 1) < 0.01


@slow
def test_terms_that_cancel_hide_no_minimum():
    def fun(x, weights, centres):
        return weights @ (jnp.cosh(x - centres) - 1) + 0.1 * S(jnp.diff(x - centres) ** 2)

    for seed in range(8):
        draws = rng(seed)
        weights, (centres, start) = draws.uniform(1, 10, 20), draws.normal(size=(2, 20))
        result = minimize(fun, start, (weights, centres))
        assert result.success and result.nit < 200
        assert_allclose(result.x, centres, atol=1e-5)


@slow
def test_a_soft_direction_does_not_magnify_rounding_in_a_derivative():
    draws = rng(0)
    (train, test), truth = draws.normal(size=(2, 100, 1500)), draws.normal(size=1500)
    y, z = train @ truth + draws.normal(size=100), test @ truth

    def validation(log_weight):
        def fun(x):
            return least_squares(x, train, y) + jnp.exp(log_weight) * x @ x

        return least_squares(minimize(fun, jnp.zeros(1500)).x, test, z)

    slope = jax.jit(jax.grad(validation))
    for log_weight in np.arange(-8.0, -2, 0.5):
        inverse = np.linalg.inv(train @ train.T + np.exp(log_weight) * np.eye(100))
        x, dx = train.T @ inverse @ y, -np.exp(log_weight) * train.T @ inverse @ inverse @ y
        assert_allclose(slope(log_weight), 2 * (test @ x - z) @ test @ dx, rtol=0.05)


@slow
def test_float64_is_not_fooled_either(traps):
    with jax.enable_x64(True):
        assert_allclose(minimize(double_well, np.zeros(200)).fun, 13.08, rtol=1e-3)
        assert not minimize(traps.weibull, *traps.draw_weibull(rng(0))).success
        assert minimize(traps.separated, *traps.draw_separated(rng(0))).undetermined


def test_a_spread_that_shrinks_to_zero_fails_and_keeps_its_best_point():
    def fun(x, y):
        return S(((y - x[0]) / x[1]) ** 2 + jnp.log(x[1] ** 2)) / 2

    levels, shares, spreads = (0.7, 1, 3, 77, 1000.1), (-2, 0, 0.5, 0.9, 1, 3), (0.1, 1, 2, 10, 30)
    for level, share, spread in itertools.product(levels, shares, spreads):
        start, y = jnp.array([share * level, spread]), jnp.full(4, float(level))
        result = minimize(fun, start, y)
        assert not result.success and result.fun <= fun(start, y)


@slow
def test_a_small_factorisation_does_not_drift_along_its_symmetry(traps):
    trap = traps.factorisation(100, 1, None)
    for seed in range(4):
        start, (target,) = trap.draw(rng(seed))
        result = minimize(trap.fun, start, target)
        assert result.success
        assert_allclose(result.fun, np.sum(np.linalg.svd(target)[1][5:] ** 2), rtol=1e-2)
