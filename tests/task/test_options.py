"""Limits, observers, stepping and resuming."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import LEAN, assert_same_run, rosen

from scg_jax import Solver, Status, minimize

START = np.array([-1.2, 1.0])


class Counted:
    """Wraps an objective, and logs every evaluation that really runs."""

    def __init__(self, fun):
        self.log = log = []

        @jax.custom_vjp
        def counted(x):
            jax.debug.callback(lambda _: log.append("value"), x)
            return fun(x)

        def forward(x):
            jax.debug.callback(lambda _: log.append("gradient"), x)
            return jax.value_and_grad(fun)(x)

        counted.defvjp(forward, lambda gradient, cotangent: (cotangent * gradient,))
        self.fun = jax.jit(counted)

    def solve(self, x0, **options):
        self.log.clear()
        result = jax.block_until_ready(minimize(self.fun, x0, **options))
        jax.effects_barrier()
        assert (result.nfev, result.njev) == (len(self.log), self.log.count("gradient"))
        return result


def kinked(x):
    return 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    ("fun", "method", "most"),
    [
        (rosen, "scg", 2000),
        (rosen, "scgmmwls", 2000),
        (kinked, "scg", 500),
        pytest.param(kinked, "scg", 10_000, marks=pytest.mark.slow),
    ],
)
def test_counts_are_real_and_maxfev_is_never_exceeded(fun, method, most, float32):
    counted = Counted(fun)
    full = counted.solve(START, method=method, maxfev=most)
    limits = np.arange(1, int(full.nfev) + 1)
    for maxfev in np.unique(np.r_[limits[:100], limits[::17], limits[-60:]]):
        result = counted.solve(START, method=method, maxfev=maxfev)
        assert result.nfev <= maxfev
        assert result.status == Status.MAX_EVALS or result.nfev > full.nfev - 10
        assert result.fun <= fun(START) * (1 + 1e-6)
        np.testing.assert_allclose(result.fun, fun(result.x), rtol=1e-3, atol=1e-4)


def test_fun_jac_and_aux_belong_to_x_however_the_solve_ends():
    def fun(x):
        return kinked(x), {"x": x, "label": "static"}

    for limits in [{"maxfev": n} for n in range(1, 60)] + [{"maxfev": 10_000}]:
        result = minimize(fun, START, has_aux=True, **limits)
        np.testing.assert_array_equal(result.aux["x"], result.x)
        assert result.aux["label"] == "static"
        if abs(result.x[1] - result.x[0] ** 2) > 1e-12:
            np.testing.assert_allclose(result.jac, jax.grad(kinked)(result.x), rtol=1e-12)


def test_success_with_gtol_means_exactly_that(dtype):
    x0 = np.linspace(-1, 0.5, 3000)  # enough variables for the pass over g to be skipped

    def fun(x):
        return jnp.sum(jnp.linspace(1, 50, 3000) * jnp.cosh(x - 0.3))

    for gtol in np.geomspace(1e-9, 100, 12):
        for maxiter in (0, 10, 10_000):
            result = minimize(fun, x0, gtol=gtol, maxiter=maxiter)
            assert result.success == (float(abs(result.jac).max()) <= gtol)
            assert result.nit <= maxiter


def test_it_agrees_with_scipy():
    x0 = np.linspace(0, 2, 10)
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der, tol=1e-9
    )
    result = minimize(rosen, x0)
    assert abs(scipy.optimize.rosen_der(np.asarray(result.x))).max() <= 1e-8
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)


def test_maxiter():
    for maxiter in (0, 3):
        result = minimize(rosen, START, maxiter=maxiter)
        assert (result.status, result.nit, result.success) == (Status.MAX_ITER, maxiter, False)
        np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(np.asarray(result.x)))
    assert minimize(rosen, START, maxiter=minimize(rosen, START).nit).success


def test_stop_ends_at_the_first_such_iterate():
    values = minimize(rosen, START, history=True, maxiter=100, **LEAN).history.fun

    def solve(x0):
        return minimize(rosen, x0, stop=lambda state: state.fun < 1, **LEAN)

    for result in (solve(START), jax.jit(solve)(START)):
        assert (result.status, result.success) == (Status.STOPPED, False)
        assert result.nit == np.argmax(values < 1)


def test_history_and_callback_tell_the_same_story():
    seen = []
    result = minimize(rosen, START, maxiter=100, history="x", callback=seen.append)
    history, n = result.history, int(result.nit)
    assert [state.nit for state in seen] == list(range(1, n + 1))
    assert seen[-1].status == Status.CONVERGED
    for name in ("x", "fun", "nfev", "njev"):
        np.testing.assert_array_equal(
            getattr(history, name)[1 : n + 1], [getattr(s, name) for s in seen]
        )
    np.testing.assert_array_equal(history.grad_norm[1 : n + 1], [abs(s.jac).max() for s in seen])
    np.testing.assert_array_equal(history.x[0], START)
    assert history.fun[0] == pytest.approx(24.2)
    assert np.isnan(history.fun[n + 1 :]).all()
    assert (history.nfev[n + 1 :] == -1).all()
    unobserved = minimize(rosen, START)
    assert (result.nit, result.nfev) == (unobserved.nit, unobserved.nfev)


def test_a_history_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="maxiter=1000000000"):
        minimize(rosen, jnp.zeros(100_000), history="x", maxiter=10**9)


def test_the_progress_bar(capsys):
    for _ in range(2):
        result = minimize(rosen, START, progress=True, **LEAN)
        shown = capsys.readouterr().err
        assert shown.count("\n") == 1
        assert f"{result.nit} iterations" in shown


def test_resuming_equals_one_run(dtype):
    first = minimize(rosen, jnp.zeros(6), maxiter=10)
    resumed = minimize(rosen, first.state, maxiter=25)
    assert resumed.nit == 25
    whole = minimize(rosen, jnp.zeros(6), maxiter=25)
    assert (resumed.nfev, resumed.njev, resumed.status) == (whole.nfev, whole.njev, whole.status)
    # The two are separate programs, which XLA may round differently.
    np.testing.assert_allclose(resumed.x, whole.x, atol=1000 * np.finfo(dtype).eps)
    assert_same_run(minimize(rosen, first.state, maxiter=5), first)


@pytest.mark.slow
def test_resuming_extends_the_history():
    first = minimize(rosen, START, maxiter=4, history=True)
    resumed = minimize(rosen, first.state, maxiter=9, history=True)
    whole = minimize(rosen, START, maxiter=9, history=True)
    for joined, expected in zip(resumed.history[:-1], whole.history[:-1], strict=True):
        np.testing.assert_allclose(joined, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_resuming_after_other_endings():
    for options in ({"gtol": 1e-2}, {"maxfev": 20}, {"maxfev": 1}):
        first = minimize(rosen, START, **options)
        resumed = minimize(rosen, first.state, gtol=1e-9)
        assert resumed.success
        assert resumed.nit > first.nit
        np.testing.assert_allclose(resumed.x, 1)


def shifted(x, centre):
    return rosen(x - centre)


def test_resuming_with_new_args_never_trusts_the_old_gradient():
    for maxiter in (5, 10_000):
        first = minimize(shifted, START, (0.0,), maxiter=maxiter)
        resumed = minimize(shifted, first.state, (1.0,))
        assert resumed.success
        np.testing.assert_allclose(resumed.x, 2)


def test_states_that_cannot_be_resumed():
    result = minimize(rosen, START)
    with pytest.raises(TypeError, match=r"result\.state"):
        minimize(rosen, result)
    with pytest.raises(ValueError, match="aux"):
        minimize(lambda x: (rosen(x), x), result.state, has_aux=True)
    with pytest.raises(ValueError, match="vmap"):
        minimize(rosen, jax.tree.map(lambda leaf: leaf[None], result.state))


def test_stepping_is_minimize(dtype):
    solver = Solver(shifted)
    state = solver.init(START, (0.5,))
    assert (state.nit, state.nfev, state.status) == (0, 1, Status.RUNNING)
    while state.status == Status.RUNNING:
        before, state = state, solver.step(state, (0.5,))
        assert state.nit == before.nit + 1 or state.status != Status.RUNNING
    assert_same_run(state, minimize(shifted, START, (0.5,)))
    jax.tree.map(np.testing.assert_array_equal, solver.step(state, (0.5,)), state)


def test_a_result_reads_at_a_glance():
    result = minimize(rosen, START, maxiter=3)
    assert result.message == Status.MAX_ITER.message
    for words in ("success: False", "status: MAX_ITER", "larger maxiter", "nit: 3"):
        assert words in repr(result)
    assert len({status.message for status in Status}) == len(Status)
