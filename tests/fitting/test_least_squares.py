import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from helpers import assert_same_run, no_compiling

import scg_jax
from scg_jax import Status, least_squares, sum_of_squares
from scg_jax._solver.curvature import damped

TIMES = np.linspace(0, 4, 30)
START = np.array([1.0, 0.3, 0.0])


def decay(p, observed, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - observed


def curve(seed, outliers=0):
    rng = np.random.default_rng(seed)
    observed = decay([rng.uniform(1, 5), rng.uniform(0.5, 3), rng.uniform(-1, 1)], 0, np)
    observed += 0.02 * rng.normal(size=len(TIMES))
    observed[rng.choice(np.arange(5, len(TIMES)), outliers, replace=False)] += 2
    return observed


def by_scipy(observed, x0=START, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(
        decay, x0, "3-point", args=(observed, np), **tight, **options
    )


def linear(x, matrix, targets):
    return matrix @ x - targets


def test_it_matches_scipy_in_few_evaluations(dtype):
    for seed in range(12):
        fit, expected = least_squares(decay, START, curve(seed)), by_scipy(curve(seed))
        assert fit.success and not fit.undetermined
        assert fit.x.dtype == dtype
        np.testing.assert_allclose(fit.x, expected.x, atol=np.finfo(dtype).eps ** 0.5)
        np.testing.assert_allclose(fit.fun, expected.cost, rtol=1e-4)
        assert fit.njev <= 35


@pytest.mark.parametrize(
    "loss",
    ["cauchy", *(pytest.param(n, marks=pytest.mark.slow) for n in ("soft_l1", "huber", "arctan"))],
)
def test_robust_losses_match_scipy(loss):
    for seed, f_scale in enumerate((0.03, 0.1, 0.5)):
        observed = curve(seed, outliers=3)
        x0 = by_scipy(observed).x
        fit = least_squares(decay, x0, observed, loss=loss, f_scale=f_scale)
        expected = by_scipy(observed, x0, loss=loss, f_scale=f_scale)
        assert fit.success
        np.testing.assert_allclose(fit.x, expected.x, atol=1e-6)
        np.testing.assert_allclose(fit.fun, expected.cost, rtol=1e-10)


@pytest.mark.parametrize("with_derivatives", [False, True])
def test_a_loss_may_be_a_function_in_either_form(with_derivatives):
    def loss(z):
        rows = jnp.stack([jnp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])
        return rows if with_derivatives else rows[0]

    observed = curve(0, outliers=3)
    expected = np.sum(np.log1p((decay(START, observed, np) / 0.1) ** 2)) * 0.1**2 / 2
    np.testing.assert_allclose(sum_of_squares(decay, loss, 0.1)(START, observed), expected)


def test_residuals_and_x_may_be_complex_pytrees():
    rng = np.random.default_rng(0)
    matrix, targets = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in ((8, 3), 8))

    def residuals(x):
        misfit = matrix @ x["z"] - targets
        return {"data": (misfit[:2], misfit[2:].reshape(2, 3)), "prior": x["real"] - 2}, x["real"]

    fit = least_squares(residuals, {"z": np.zeros(3, complex), "real": 0.0}, has_aux=True)
    solution, total, *_ = np.linalg.lstsq(matrix, targets)
    assert fit.success and fit.njev <= 20
    np.testing.assert_allclose(fit.x["z"], solution, rtol=1e-10)
    np.testing.assert_allclose([fit.fun, fit.aux], [total[0] / 2, 2], rtol=1e-10)


def test_large_residuals_converge_quickly():
    """Brown and Dennis's function, on which Gauss-Newton steps alone take hundreds."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(residuals, np.array([25.0, 5, -5, -1]))
    assert fit.success and fit.njev <= 80
    np.testing.assert_allclose(2 * fit.fun, 85822.2, rtol=1e-6)  # Moré, Garbow and Hillstrom


@pytest.mark.parametrize("shape", [(5, 40), (20, 40), (100, 900)])
def test_every_factor_inverts_the_damped_matrix(float32, shape):
    rng, (n, m) = np.random.default_rng(0), shape
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in shape)
    # The lanes differ in whether their normal equations keep any digit.
    spectra = np.logspace(0, [-1, -4], n).T
    columns = np.float32([left * spectrum @ right.T for spectrum in spectra])

    def factor(columns):
        return damped.solve(columns, jnp.ones(m), jnp.ones(n), jnp.float32(1e-10)).factor

    for own, found in zip(columns, np.float64(jax.jit(jax.vmap(factor))(columns)), strict=True):
        matrix = np.float64(own) @ np.float64(own).T + 1e-10 * np.eye(n)
        np.testing.assert_allclose(found @ matrix @ found.T, np.eye(n), atol=0.01)


@pytest.mark.parametrize("n", [6, pytest.param(24, marks=pytest.mark.slow)])
def test_float32_does_not_square_the_condition_number(float32, n):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (60, n))
        matrix, truth = left * np.logspace(0, -4, n) @ right.T, rng.normal(size=n)
        fit = least_squares(linear, np.zeros(n), (matrix, matrix @ truth))
        assert fit.success
        # The normal equations have a condition number of 1e8, and would leave no digit.
        np.testing.assert_allclose(fit.x, truth, atol=0.01)


@pytest.mark.parametrize("n", [8, pytest.param(300, marks=pytest.mark.slow)])
def test_with_fewer_residuals_than_variables_they_all_vanish(n):
    rng = np.random.default_rng(n)
    matrix = rng.normal(size=(n // 2, n)) * np.logspace(0, -3, n // 2)[:, None]
    targets = np.tanh(matrix @ rng.normal(size=n) / n**0.5)
    fit = least_squares(lambda x: jnp.tanh(matrix @ x) - targets, np.zeros(n))
    assert fit.success and fit.undetermined and fit.fun < 1e-25 and fit.nit <= 40


def test_a_saddle_that_the_jacobian_cannot_see_is_left():
    fit = least_squares(lambda x: jnp.stack([x[0] ** 2 - 1, x[1]]), np.array([0.0, 1.0]))
    assert fit.success
    np.testing.assert_allclose(np.abs(fit.x), [1, 0], atol=1e-8)


def test_a_redundant_variable_is_flagged_and_stays_near(dtype):
    observed = curve(0)
    fit = least_squares(lambda p: decay([p[0] * p[3], *p[1:3]], observed), np.r_[START, 1])
    assert fit.success and fit.undetermined and np.max(np.abs(fit.x)) < 10
    np.testing.assert_allclose(fit.fun, by_scipy(observed).cost, rtol=1e-4)


def test_units_do_not_matter(float32):
    observed, rng = curve(1), np.random.default_rng(0)
    draws = [(10.0 ** rng.uniform(-6, 6, 3), 10.0 ** rng.uniform(-8, 8)) for _ in range(8)]
    overflowing = np.array([1e-20, 1, 1]), 1.0  # in the square of a column's length
    for units, size in [*draws, overflowing]:
        fit = least_squares(
            lambda p, u, s: s * decay(p / u, observed), START * units, (units, size)
        )
        assert fit.success and fit.njev <= 35
        np.testing.assert_allclose(fit.x / units, by_scipy(observed).x, atol=3e-4)


def test_bounds_and_masks_match_scipy():
    for seed in range(8):
        observed, rng = curve(seed), np.random.default_rng(seed)
        bounds = np.array([0, 0.2, -0.3]), np.array([rng.uniform(2, 5), rng.uniform(0.5, 2), 0.3])
        fit = least_squares(decay, START, observed, bounds=bounds, fixed=np.array([0, 0, 1], bool))
        bounds[0][2], bounds[1][2] = -1e-12, 1e-12
        assert fit.success and fit.x[2] == 0 and fit.njev <= 45
        np.testing.assert_allclose(fit.x, by_scipy(observed, bounds=bounds).x, atol=1e-6)


@pytest.mark.slow
def test_constraints_work():
    observed = curve(2)
    at_zero = scg_jax.Constraint(lambda p, _: p[0] + p[2], 2.0, 2.0)
    fit = least_squares(decay, START, observed, constraints=at_zero, hess_inv=True)
    expected = scipy.optimize.curve_fit(
        lambda _, a, b: decay([a, b, 2 - a], 0, np), TIMES, observed, START[:2], xtol=1e-14
    )
    assert fit.success
    np.testing.assert_allclose(fit.x[:2], expected[0], rtol=1e-4)
    assert np.all(fit.standard_errors() > 0)


@pytest.mark.parametrize("schedule", ["pool", pytest.param("serial", marks=pytest.mark.slow)])
def test_a_batch_matches_scipy_and_counts_its_own_observations(schedule):
    observed = np.stack([curve(seed) for seed in range(20)])
    observed[7, 3] = np.nan
    fits = scg_jax.multistart(
        sum_of_squares(decay),
        np.tile(START, (20, 1)),
        batched_args=observed,
        schedule=schedule,
        hess_inv=True,
    )
    assert fits.status[7] == Status.NONFINITE and fits.success.sum() == 19
    np.testing.assert_array_equal(fits.standard_errors(), fits.standard_errors(len(TIMES)))
    for at in (0, 6, 19):
        np.testing.assert_allclose(fits.x[at], by_scipy(observed[at]).x, atol=1e-7)


@pytest.mark.slow
def test_derivatives_in_the_data_and_the_scale_match_differences():
    def rate(observed, f_scale):
        return least_squares(decay, START, observed, loss="soft_l1", f_scale=f_scale).x[1]

    observed, nudge = curve(0, outliers=2), 1e-6 * np.eye(len(TIMES))[4]
    by_data, by_scale = jax.jit(jax.grad(rate, (0, 1)))(observed, 0.05)
    expected = (rate(observed + nudge, 0.05) - rate(observed - nudge, 0.05)) / 2e-6
    np.testing.assert_allclose(by_data[4], expected, rtol=1e-5)
    expected = (rate(observed, 0.05 + 1e-6) - rate(observed, 0.05 - 1e-6)) / 2e-6
    np.testing.assert_allclose(by_scale, expected, rtol=1e-5)


def test_it_lowers_for_accelerators(float32):
    def solve(x0):
        return least_squares(lambda x: jnp.tanh(x[:20] * x[1:]) - 0.5, x0).x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones(21, np.float32))
    assert "cusolver_geqrf" in exported.mlir_module()


@jax.custom_vjp
def backward_exp(x):
    return jnp.exp(x)


backward_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, pull: (value * pull,))


@jax.custom_jvp
def forward_exp(x):
    return jnp.exp(x)


forward_exp.defjvp(lambda x, dx: (forward_exp(*x), forward_exp(*x) * dx[0]))


def looping_exp(x):
    def add_term(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term

    return jax.lax.while_loop(lambda c: c[0] < 80, add_term, (1.0, 1 + 0 * x, 0 * x))[2]


@pytest.mark.slow
@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize(
    ("exp", "jac"), [(backward_exp, "reverse"), (forward_exp, "reverse"), (looping_exp, "forward")]
)
def test_the_jacobian_is_taken_in_whichever_mode_the_residuals_allow(exp, jac, staged):
    def solve(observed):
        return least_squares(lambda p: p[0] / exp(p[1] * TIMES) + p[2] - observed, START, jac=jac)

    fit, usual = (
        (jax.jit(solve) if staged else solve)(curve(3)),
        least_squares(decay, START, curve(3)),
    )
    assert fit.success and abs(int(fit.nit) - int(usual.nit)) <= 2
    np.testing.assert_allclose(fit.x, usual.x, atol=1e-8)


def test_a_million_unknowns_take_memory_linear_in_n(float32):
    def residuals(x):
        return x + 0.3 * jnp.sin(jnp.roll(x, 1)) - 1

    solve = jax.jit(lambda x0: least_squares(residuals, x0).x)
    compiled = solve.lower(jax.ShapeDtypeStruct((10**6,), np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * 4 * 10**6


def test_other_data_and_limits_compile_nothing_and_maxfev_holds():
    whole = least_squares(decay, START, curve(0), maxfev=1000)
    with no_compiling():
        for maxfev in range(1, 25):
            assert least_squares(decay, START, curve(1), maxfev=maxfev).nfev <= maxfev
        paused = least_squares(decay, START, curve(0), maxfev=1000, maxiter=3)
    assert_same_run(least_squares(decay, paused.state, curve(0), maxfev=1000), whole)


def test_standard_errors_match_statsmodels_and_are_saved(tmp_path):
    data = sm.datasets.stackloss.load_pandas()
    matrix, targets = sm.add_constant(data.exog.to_numpy()), data.endog.to_numpy()
    fit = least_squares(linear, np.zeros(4), (matrix, targets), hess_inv=True)
    np.testing.assert_allclose(fit.standard_errors(), sm.OLS(targets, matrix).fit().bse)

    expected = sm.RLM(targets, matrix).fit(cov="H2", tol=1e-14, maxiter=500)
    fit = least_squares(
        linear,
        fit.x,
        (matrix, targets),
        loss="huber",
        f_scale=1.345 * expected.scale,
        hess_inv=True,
    )
    np.testing.assert_allclose(fit.x, expected.params, rtol=1e-6)
    inside = np.abs(expected.sresid) <= 1.345
    small_sample = 1 + 4 / len(targets) * inside.var() / inside.mean() ** 2  # which theirs has
    np.testing.assert_allclose(fit.standard_errors() * small_sample**0.5, expected.bse, rtol=1e-6)

    scg_jax.save(tmp_path / "fit.npz", fit)
    loaded = scg_jax.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.standard_errors(), fit.standard_errors())


def test_residuals_that_are_not_finite_are_named():
    observed = curve(0)
    observed[[4, 17]] = np.nan, np.inf
    fit = least_squares(decay, START, observed)
    assert fit.status == Status.NONFINITE
    assert "residuals[4], residuals[17]." in fit.message
    assert "and 25 more" in least_squares(decay, START, np.nan * observed).message
    assert jax.tree.structure(fit) == jax.tree.structure(least_squares(decay, START, curve(0)))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: scg_jax.minimize(decay, START, curve(0)), TypeError, "call least_squares"),
        (lambda: least_squares(jnp.sin, 1.0, loss="l1"), ValueError, "loss must be"),
        (lambda: least_squares(jnp.sin, 1.0, loss=jnp.sum), TypeError, "an array like z"),
        (lambda: least_squares(jnp.sin, 1.0, f_scale=0), ValueError, "f_scale"),
        (lambda: least_squares(jnp.sin, 1.0, f_scale=np.ones(2)), TypeError, "f_scale"),
        (lambda: least_squares(jnp.sin, 1.0, x_scale="jac"), TypeError, "finds the scale"),
        (lambda: least_squares(jnp.sin, 1.0, method="trf"), ValueError, "Gauss-Newton"),
        (lambda: least_squares(lambda x: None, 1.0), TypeError, "must return real or complex"),
        (lambda: least_squares(lambda x: (x, "a"), 1.0), TypeError, r"residuals\[1\] is 'a'"),
        (lambda: least_squares(decay, START, curve(0), jac=decay), TypeError, "autodiff"),
        (lambda: least_squares(sum_of_squares(jnp.sin), 1.0), TypeError, "already"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("sharded", ["starts", "shard_map", "data"])
def test_on_a_mesh(sharded):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Explicit,))
    observed = np.stack([curve(0), curve(1)])

    def solve(observed):
        return least_squares(decay, START, observed[0]).x[None]

    with jax.set_mesh(mesh):
        x0s, rows = jax.device_put((np.tile(START, (2, 1)), observed), jax.P("i"))
        if sharded == "starts":
            found = scg_jax.multistart(sum_of_squares(decay), x0s, batched_args=rows).x
        elif sharded == "shard_map":
            found = jax.jit(jax.shard_map(solve, out_specs=jax.P("i")))(rows)
        else:
            found = least_squares(decay, START, jax.device_put(observed[0], jax.P("i"))).x[None]
    np.testing.assert_allclose(np.asarray(found)[0], by_scipy(observed[0]).x, atol=1e-7)
