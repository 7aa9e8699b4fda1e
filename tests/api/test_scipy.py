"""`scipy_method` beside SciPy's own CG. All problems share one size, and so one compilation."""

import pickle
import threading

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import scg_jax

X0 = np.array([-1.2, 1, 0.5])
pytestmark = pytest.mark.usefixtures("float32")


def solve(fun, x0=X0, **keywords):
    return scipy.optimize.minimize(fun, x0, method=scg_jax.scipy_method, **keywords)


def test_results_look_like_those_of_cg():
    keywords = {"jac": rosen_der, "options": {"return_all": True}}
    ours, theirs = (
        solve(rosen, **keywords),
        scipy.optimize.minimize(rosen, X0, method="CG", **keywords),
    )
    assert ours.keys() == theirs.keys() | {"hess_inv"}
    assert (ours.success, ours.status, ours.message) == (True, 0, theirs.message)
    assert type(ours.x) is np.ndarray and ours.x.dtype == np.float64
    assert ours.fun == rosen(ours.x)
    assert_array_equal(ours.jac, rosen_der(ours.x))
    assert len(ours.allvecs) == ours.nit + 1
    assert_array_equal([ours.allvecs[0], ours.allvecs[-1]], [X0, ours.x])
    with jax.enable_x64(True):
        native = scg_jax.minimize(helpers.rosen, X0, gtol=1e-5, history="x", maxiter=100)
        assert_allclose(ours.allvecs[:10], native.history.x[:10], rtol=1e-8)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_hess_inv_is_the_true_one_and_costs_nothing_until_it_is_used(jac):
    calls = []
    result = solve(lambda x: calls.append(x) or rosen(x), jac=jac)
    copy = pickle.loads(pickle.dumps(result))
    assert "hess_inv" in repr(result) and len(calls) == result.nfev
    expected = np.linalg.inv(scipy.optimize.rosen_hess(result.x))
    assert_allclose(result.hess_inv.todense(), expected, rtol=1e-7 if jac else 1e-4)
    assert_allclose(result.hess_inv @ np.ones(3), expected.sum(1), rtol=1e-4)
    assert_array_equal(
        np.diag(result.hess_inv), np.diag(pickle.loads(pickle.dumps(result)).hess_inv)
    )
    with pytest.raises(ValueError, match="before the result is pickled"):
        copy.hess_inv.todense()
    assert np.isnan(solve(rosen, jac=jac, options={"maxiter": 2}).hess_inv.todense()).all()


def test_hess_inv_is_refused_once_the_objective_has_changed():
    weights = np.ones(3)
    result = solve(lambda x, weights: weights @ (x - 2) ** 2, args=(weights,))
    weights *= 4
    with pytest.raises(ValueError, match="changed since the solve"):
        result.hess_inv.todense()
    weights /= 4
    assert_allclose(result.hess_inv.todense(), np.eye(3) / 2, atol=1e-5)


def test_hess_inv_of_an_exact_fit_with_a_coefficient_of_zero():
    def fun(x, matrix):
        residuals = matrix @ (x - np.array([1, 0, 3]))
        return residuals @ residuals / 2, matrix.T @ (matrix @ x - matrix @ [1, 0, 3])

    for seed in range(20):
        matrix = np.random.default_rng(seed).normal(size=(50, 3))
        result = solve(fun, args=(matrix,), jac=True, tol=1e-10)
        assert_allclose(result.hess_inv.todense(), np.linalg.inv(matrix.T @ matrix), atol=1e-7)


@pytest.mark.parametrize("jac", ["function", True, None])
def test_numpy_objectives_are_called_as_scipy_would(jac):
    calls = []

    def fun(x, scale):
        calls.append((type(x), x.dtype, threading.get_ident(), jnp.zeros(()).dtype))
        value = (scale * rosen(x), scale * rosen_der(x))
        x[:] = np.nan  # what it does to its argument is its own affair
        return value if jac is True else value[0]

    gradient = (lambda x, scale: scale * rosen_der(x)) if jac == "function" else jac
    result = solve(fun, args=(2,), jac=gradient, tol=1e-6 if jac is None else 1e-11)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6 if jac is None else 1e-10)
    assert set(calls) == {(np.ndarray, np.dtype(float), threading.get_ident(), np.dtype("float32"))}
    assert jac is True or len(calls) == result.nfev


def test_a_jax_objective_needs_no_jac_and_is_traced_once_a_call():
    traces = []

    def fun(x):
        traces.append(isinstance(x, jax.core.Tracer))
        return helpers.rosen(x)

    for start in (X0, -X0):
        result = solve(fun, start, tol=1e-10)
        assert result.success and result.nfev < 3 * result.njev
        assert_allclose(result.x, 1, atol=1e-9)
    assert sum(traces) == 2


def test_a_jax_objective_that_cannot_be_traced_gets_differences():
    result = solve(lambda x: jnp.asarray(np.sum((np.asarray(x) - 2) ** 2)), tol=1e-3)
    assert_allclose(result.x, 2, atol=1e-3)


def test_status_codes():
    limited = solve(rosen, jac=rosen_der, options={"maxiter": 3})
    assert (limited.status, limited.nit, limited.success) == (1, 3, False)
    assert solve(rosen, jac=lambda x: -rosen_der(x)).status == 2
    assert solve(lambda x: x[0], jac=lambda x: [1, 0, 0]).status == 2
    assert solve(lambda x: np.nan).status == 3
    assert solve(rosen, np.ones(3), jac=rosen_der).nit == 0


def test_options():
    loose = solve(rosen, jac=rosen_der, tol=1e-12, options={"gtol": 1.0, "norm": 1})
    assert 1e-3 < np.abs(loose.jac).sum() <= 1
    seen = []
    mapper = lambda function, points: [seen.append(p) or function(p) for p in points]  # noqa: E731
    solve(rosen, options={"eps": 0.25, "workers": mapper, "maxiter": 0})
    assert_allclose(np.abs(seen - X0).sum(axis=1), [0.25] * 6)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        solve(rosen, options={"ftol": 1, "maxiter": 0})
    with pytest.raises(ValueError, match="c1"):
        solve(rosen, options={"c1": 0.5})
    with pytest.raises(ValueError, match="Under constraints"):
        solve(rosen, constraints={"type": "eq", "fun": np.sum}, options={"norm": 2})


def test_both_callback_forms_and_stop_iteration():
    seen = []
    assert solve(rosen, jac=rosen_der, callback=seen.append).nit == len(seen)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = solve(rosen, jac=rosen_der, callback=stop)
    assert (result.status, result.success) == (99, False)
    assert_array_equal(result.x, next(x for x in seen if rosen(x) < 1))


@pytest.mark.parametrize("kind", [KeyError, TypeError, StopIteration, KeyboardInterrupt])
def test_an_exception_arrives_as_itself(kind):
    error = kind("mine")

    def fun(x):
        if rosen(x) < 3:
            raise error
        return rosen(x)

    with pytest.raises(kind) as caught:
        solve(fun)
    assert caught.value is error


def test_in_basinhopping():
    found = scipy.optimize.basinhopping(
        lambda x: np.sum((x**2 - 1) ** 2 + 0.3 * x),
        np.ones(3),
        niter=40,
        stepsize=1.5,
        rng=0,
        minimizer_kwargs={"method": scg_jax.scipy_method},
    )
    assert_allclose(found.x, min(np.roots([4, 0, -4, 0.3])), atol=1e-5)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (0, None), (2, 2)], scipy.optimize.Bounds([-np.inf, 0, 2], [0.5, np.inf, 2])],
)
def test_both_forms_of_bounds(bounds, jac):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0 and x[2] == 2
        return rosen(x)

    keywords = {"x0": [3, 1, 0], "jac": jac, "bounds": bounds}
    ours, theirs = solve(fun, **keywords), scipy.optimize.minimize(fun, tol=1e-12, **keywords)
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    with pytest.raises(ValueError, match="lower <= upper"):
        solve(fun, bounds=[(1, 0)] * 3)


def test_data_that_changed_in_place_is_noticed():
    settings = {"penalty": 0.0}

    def fun(x):
        return jnp.sum((x - 1) ** 2 + settings["penalty"] * x**2)

    for settings["penalty"] in (0.0, 1e-3):
        assert_allclose(solve(fun, np.zeros(3), tol=1e-9).x, 1 / (1 + settings["penalty"]))


def test_differences_that_round_to_zero_are_no_success():
    assert solve(lambda x: rosen(x) + 1e12).status == 2
    assert solve(lambda x: rosen(x) + 1e4, tol=1e-3).success
    narrow = solve(lambda x: float(np.float32(1e3 + np.sum((x - 1) ** 2))), np.zeros(3))
    assert narrow.status == 2
    assert_allclose(narrow.x, 1, atol=0.05)


def test_a_penalty_that_is_zero_near_the_start_is_read_afresh():
    settings = {}

    def fun(x):
        return jnp.sum((x - 3) ** 2) + settings["mu"] * jnp.sum(jnp.maximum(x - 1, 0) ** 2)

    settings["mu"] = 1.0
    assert_allclose(solve(fun, np.zeros(3)).x, 2, atol=1e-5)
    settings["mu"] = 1000.0
    with helpers.no_compiling():
        assert_allclose(solve(fun, np.zeros(3)).x, 1003 / 1001, atol=1e-6)


def squared_in_a_loop(x):
    turn = lambda carry: (carry[0] + 1, carry[1] * (x - 2))  # noqa: E731
    return jax.lax.while_loop(lambda carry: carry[0] < 2, turn, (0, jnp.ones_like(x)))[1].sum()


def squared_on_the_host(x):
    kind = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(lambda x: np.float32(np.sum((np.asarray(x) - 2) ** 2)), kind, x)


@pytest.mark.parametrize("fun", [squared_in_a_loop, squared_on_the_host])
def test_what_reverse_mode_cannot_differentiate_gets_differences(fun):
    result = solve(lambda x, fun=jax.jit(fun): fun(x), np.zeros(3), tol=1e-2)  # noqa: B008
    assert result.success
    assert_allclose(result.x, 2, atol=1e-2)


@pytest.mark.parametrize("start", [0, 1, 5])
@pytest.mark.parametrize("unit", [1, 1e-5, 1e-9])
def test_differences_in_a_variable_with_a_small_unit(unit, start):
    t = np.linspace(0, 1 / unit, 50)

    def fun(x):
        with np.errstate(over="ignore"):
            return np.sum((np.exp(-x[0] * t) - np.exp(-2 * unit * t)) ** 2) + np.sum(x[1:] ** 2)

    result = solve(fun, [start * unit, 1, 1], tol=1e-5 / unit)
    assert result.success
    assert_allclose(result.x[0], 2 * unit, rtol=1e-5)


def test_the_habits_of_l_bfgs_b():
    limited = solve(rosen, jac=rosen_der, options={"maxfun": 10})
    assert (limited.status, limited.success) == (1, False)
    assert 10 < limited.nfev < 20
    assert solve(rosen, jac=rosen_der, options={"maxiter": 2.1}).nit == 3
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Maximum number of iterations"):
        solve(rosen, jac=rosen_der, options={"maxiter": 1, "disp": True})
    boxed = solve(rosen, bounds=[(np.array([2.0]), np.array([2.0])), (0, np.array([1])), (0, None)])
    assert_allclose(boxed.x, [2, 1, 1], atol=1e-6)
    assert np.isnan(boxed.jac).tolist() == [True, False, False]
    assert solve(rosen, bounds=[(2, 2)] * 3).nfev == 1
    with pytest.raises(ValueError, match="maxcor"):
        solve(rosen, options={"maxcor": -1})


@pytest.mark.slow
def test_maxcor_is_the_memory():
    chosen = solve(rosen, jac=rosen_der, options={"method": scg_jax.SCG(memory=4)})
    assert_array_equal(solve(rosen, jac=rosen_der, options={"maxcor": 4}).x, chosen.x)
    assert np.any(solve(rosen, jac=rosen_der).x != chosen.x)


@pytest.mark.slow
def test_a_modelled_step_out_of_the_domain_is_taken_back():
    def fun(x):
        with np.errstate(invalid="ignore"):
            return np.sum(weights * (x + 1) ** 2 - 0.01 * np.log(x))

    weights = np.logspace(0, 2, 200)
    result = solve(fun, np.full(200, 5.0), jac=lambda x: 2 * weights * (x + 1) - 0.01 / x)
    assert result.success and result.fun == fun(result.x)
    assert_allclose(result.x, (np.sqrt(1 + 0.02 / weights) - 1) / 2, rtol=1e-4)
