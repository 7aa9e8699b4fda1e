"""The paper's algorithm and theorems, checked against a separate NumPy reading of it."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosen, wavy, wavy_case
from paper_reference import iterate

import scg_jax
from scg_jax import SCGMMWLS, Status
from scg_jax._methods.base import Step
from scg_jax._methods.secant import modified_secant

PARAMETERS = [
    {"m": 3},
    {"m": 4},
    {"m": 17, "rho": 0.1, "sigma": 0.9, "eta": 0.05, "tau": 1.5},
    {"m": math.inf},
]


def numpy_wavy(x, matrix, shift):
    phase = matrix @ x + shift
    value = np.sin(phase).sum() + 0.05 * (x**4).sum() + 0.1 * (x**2).sum()
    return value, matrix.T @ np.cos(phase) + 0.2 * x**3 + 0.2 * x


@functools.cache
def replay(index):
    """For many runs, each step as the solver recorded it and as the paper prescribes it."""
    parameters, steps = PARAMETERS[index], []
    for seed in range(60):
        x0, args = wavy_case(seed)
        result = scg_jax.minimize(
            wavy, x0, args, method=SCGMMWLS(**parameters), gtol=1e-4, maxiter=40, history="x"
        )
        history = jax.tree.map(np.asarray, result.history)
        f, g = numpy_wavy(x0, *args)
        d = -g
        for k in range(1, int(result.nit) + 1):
            alpha = history.alpha[k]
            np.testing.assert_allclose(history.x[k], history.x[k - 1] + alpha * d, atol=1e-9)
            f_new, g_new = numpy_wavy(history.x[k], *args)
            paper = iterate(f, g, f_new, g_new, d, alpha, **parameters)
            recorded = (history.mu[k], history.beta[k], history.theta[k])
            steps.append((paper, recorded, g, g_new, d))
            # Going on from the recorded coefficients keeps rounding from adding up.
            f, g, d = f_new, g_new, -history.theta[k] * g_new + history.beta[k] * d
    return steps


each_setting = pytest.mark.parametrize("index", range(len(PARAMETERS)))


@each_setting
def test_every_step_follows_the_paper(index):
    for paper, (mu, beta, theta), *_ in replay(index):
        assert mu == pytest.approx(paper.mu, rel=1e-8, abs=1e-13)
        assert (beta, theta) == pytest.approx((paper.beta, paper.theta), rel=1e-4, abs=1e-6)


def test_the_replays_pass_through_every_branch():
    steps = [step for index in range(len(PARAMETERS)) for step in replay(index)]
    branches = set().union(*(paper.branches for paper, *_ in steps))
    assert branches == {
        *("mu > 0", "mu <= 0", "beta left", "beta right"),
        *("theta low", "theta high", "theta kept"),
    }


@each_setting
def test_accepted_steps_meet_both_modified_wolfe_conditions(index):
    for paper, *_ in replay(index):
        assert paper.decrease_margin >= -1e-14
        assert paper.curvature_margin >= -1e-14


@each_setting
def test_sufficient_descent_and_curvature(index):
    method = SCGMMWLS(**PARAMETERS[index])
    for paper, _, g, _, d in replay(index):
        assert g @ d <= -method.eta * (g @ g)
        assert d @ paper.z >= -(1 - method.sigma) * (g @ d) * (1 - 1e-9)


def test_the_second_direction_matches_the_reference_in_each_dtype(dtype):
    """Later steps magnify the rounding of earlier ones, so the replays check those one by one."""
    errors = []
    for seed in range(20):
        x0, args = wavy_case(seed)
        result = scg_jax.minimize(wavy, x0, args, method="scgmmwls", maxiter=2, history="x")
        x, alpha = np.asarray(result.history.x, float), np.asarray(result.history.alpha, float)
        (f, g), (f_new, g_new) = numpy_wavy(x[0], *args), numpy_wavy(x[1], *args)
        step = alpha[2] * iterate(f, g, f_new, g_new, -g, alpha[1]).direction
        errors.append(abs(x[1] + step - x[2]).max())
    assert max(errors) < 3e3 * np.finfo(dtype).eps


def test_the_default_method_descends_on_every_step():
    for seed in range(20):
        x0, args = wavy_case(seed)
        result = scg_jax.minimize(wavy, x0, args, gtol=1e-4, maxiter=100, history="x")
        assert result.success
        history = jax.tree.map(np.asarray, result.history)
        for k in range(1, int(result.nit) + 1):
            (f, g), (f_new, g_new) = (numpy_wavy(history.x[j], *args) for j in (k - 1, k))
            alpha = history.alpha[k]
            d = (history.x[k] - history.x[k - 1]) / alpha
            paper = iterate(f, g, f_new, g_new, d, alpha)
            assert min(paper.decrease_margin, paper.curvature_margin) >= -1e-12
            assert g @ d <= -1e-3 * (g @ g)


def secant_error(fun, x, s, m):
    """s'H s - s'z at the end of the step s, and the third derivative along s there."""
    line = lambda t: fun(x + t * s)  # noqa: E731
    g, g_new = jax.grad(fun)(x), jax.grad(fun)(x + s)
    mu = 2 * (fun(x) - fun(x + s)) + (g + g_new) @ s
    step = Step(1.0, mu, g @ s, g_new @ s, g @ g, g_new @ g_new, g_new @ g, s @ s, 1.0)
    assert mu > 0
    second = jax.grad(jax.grad(line))
    return second(1.0) - modified_secant(step, m, 0.0).dz, jax.grad(second)(1.0)


@pytest.mark.parametrize("m", [3, 4, 5, 12, math.inf])
def test_secant_error_has_the_papers_factor(m):
    x, s = jnp.array([0.3, -0.2, 0.5]), 2e-3 * jnp.array([1.0, 0.5, 2.0])
    error, third = secant_error(lambda x: jnp.sum(jnp.exp(x)) + jnp.prod(x), x, s, m)
    factor = 1 / 3 if m == math.inf else (m - 3) / (3 * (m - 2))
    assert error / third == pytest.approx(factor, abs=1e-3)


def test_order_three_is_exact_on_cubics():
    rng = np.random.default_rng(0)
    for _ in range(5):
        tensor, x, s = rng.random((4, 4, 4)), rng.normal(size=4), 3 * rng.random(4)

        def cubic(x, tensor=tensor):
            return tensor @ x @ x @ x + jnp.sum(x**2)

        error, third = secant_error(cubic, x, s, m=3)
        assert abs(error) <= 1e-13 * third


def test_on_a_quadratic_it_is_linear_cg():
    """With n distinct eigenvalues it must finish in n iterations."""
    weights = jnp.repeat(jnp.array([1.0, 3.0, 10.0, 40.0]), 25)
    result = scg_jax.minimize(lambda x: weights @ (x - 1) ** 2, jnp.zeros(100), method="SCGMMWLS")
    assert result.success
    assert result.nit == 4


def test_the_papers_tolerance_is_absolute():
    result = scg_jax.minimize(lambda x: 1e-12 * rosen(x), [-1.2, 1], method="scgmmwls")
    assert (result.status, result.nit) == (Status.CONVERGED, 0)


def test_the_papers_method_has_no_safeguards(float32):
    result = scg_jax.minimize(lambda x: 1e12 + rosen(x), [-1.2, 1], method="scgmmwls")
    assert result.status == Status.LINE_SEARCH_FAILED
    assert not result.success
