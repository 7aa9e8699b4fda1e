"""Every method, against a step worked with vectors, linear CG and its own conditions."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosen, wavy, wavy_case
from numpy.testing import assert_allclose

from scg_jax import methods, minimize, multistart
from scg_jax._methods.registry import BY_NAME, resolve_method

NAMES = [name for name in BY_NAME if name not in ("scg", "scgmmwls")]  # those have test_paper.py


def by_the_book(method, g, new, d, alpha, mu):
    """theta and beta, with every vector formed."""
    s, y = alpha * d, new - g

    def left(z, weight=1):
        return new @ z / (d @ z) - weight * (z @ z) * (new @ d) / (d @ z) ** 2

    def reset(theta):
        return theta if 0.25 + method.eta <= theta <= method.tau else 1

    match method:
        case methods.M2(m=m):
            v = y + (1 if m == math.inf else m / (m - 2)) * max(mu, 0) / (s @ s) * s
            beta = max(left(v), g @ d / (d @ d))
            return reset((s @ new + beta * (d @ v)) / (new @ v)), beta
        case methods.Jian():
            return reset(1 - ((y @ y) * (d @ new) / (d @ y) - s @ new) / (y @ new)), left(y)
        case methods.DaiKou(tau=tau, eta=eta):
            tau = s @ y / (s @ s) if tau is None else y @ y / (s @ y) if callable(tau) else tau
            beta = (new @ y - (tau + y @ y / (s @ y) - s @ y / (s @ s)) * (s @ new)) / (d @ y)
            return 1, beta if eta is None else max(beta, eta * (new @ d) / (d @ d))
        case methods.HagerZhang(weight=weight, eta=eta):
            return 1, max(left(y, weight), -1 / np.sqrt(d @ d) / min(eta, np.sqrt(g @ g)))
        case methods.BirginMartinez():
            theta = s @ s / (s @ y)
            beta = (theta * y - s) @ new / (d @ y)
            turned = beta * d - theta * new
            return theta, beta * (new @ turned <= -1e-3 * np.sqrt((turned @ turned) * (new @ new)))
        case methods.Andrei():
            numerator = new @ new - (new @ new) * (s @ new) / (y @ s)
            theta = numerator / (y @ new)
            return theta if theta > 0.25 else 1, alpha * numerator / (y @ s)
    return 1, {
        "fr": new @ new / (g @ g),
        "prp": new @ y / (g @ g),
        "prp+": max(new @ y / (g @ g), 0),
        "hs": new @ y / (d @ y),
        "ls": new @ y / -(d @ g),
        "dy": new @ new / (d @ y),
        "perry": new @ (y - s) / (d @ y),
    }[method.rule]


def as_step(g, new, d, alpha, mu):
    return methods.Step(alpha, mu, g @ d, new @ d, g @ g, new @ new, new @ g, d @ d, 1.0)


VARIANTS = [methods.M2(m) for m in (4, 5, math.inf)] + [
    methods.DaiKou(tau=1, eta=None),
    methods.DaiKou(tau=lambda step: step.yy / (step.alpha * step.dy)),
    methods.HagerZhang(weight=1, eta=100),
]


@pytest.mark.parametrize("method", [*NAMES, *VARIANTS])
def test_rules_on_seeded_steps(method):
    method, rng = resolve_method(method), np.random.default_rng(0)
    for _ in range(40):
        g, new, noise = rng.normal(size=(3, 5))
        d, alpha, mu = 0.3 * noise - g, rng.exponential(), rng.normal()
        if (new - g) @ d > 0:
            found = method.coefficients(as_step(g, new, d, alpha, mu))
            assert_allclose(found, by_the_book(method, g, new, d, alpha, mu), rtol=1e-9)


def test_jians_corrected_formula_on_a_worked_step():
    step = as_step(np.array([-1.0, 0]), np.array([0.5, 1]), np.array([1.0, 0]), 1.0, 0.0)
    assert_allclose(methods.Jian().coefficients(step), [2 / 3, 4 / 9])


def either(x, matrix, shift, quadratic):
    return jnp.where(quadratic, jnp.sum((matrix @ x - shift) ** 2) / 2, wavy(x, matrix, shift))


@pytest.mark.parametrize("name", NAMES)
def test_in_the_loop(name):
    method = dataclasses.replace(resolve_method(name.upper()), safeguarded=False)
    options = {"method": method, "gtol": 1e-6, "history": "x", "maxiter": 500}

    # With exact steps on a quadratic, iterate k is the least point of a Krylov space.
    x0, (matrix, shift) = wavy_case(0)
    matrix = matrix + 5 * np.eye(6)
    path = minimize(either, 0 * x0, (matrix, shift, np.True_), **options).history.x
    basis = [matrix.T @ shift]
    for k in range(1, 5):
        space = np.linalg.qr(np.transpose(basis))[0]
        assert_allclose(path[k], space @ np.linalg.lstsq(matrix @ space, shift)[0], atol=1e-7)
        basis.append(matrix.T @ matrix @ basis[-1])

    for seed in range(5):
        x0, data = wavy_case(seed)
        result = minimize(either, x0, (*data, np.False_), **options)
        assert result.success
        history = jax.tree.map(
            lambda column, end=result.nit: np.array(column[: end + 1]), result.history
        )
        gradients = np.array([wavy_gradient(x, *data) for x in history.x[:7]])
        for k in range(1, len(gradients)):
            (g, new), alpha = gradients[k - 1 : k + 1], history.alpha[k]
            d = (history.x[k] - history.x[k - 1]) / alpha
            assert history.fun[k] <= history.fun[k - 1] + method.rho * alpha * (g @ d)
            assert new @ d >= method.sigma * (g @ d)
            assert not getattr(method, "strong", False) or new @ d <= -method.sigma * (g @ d)
            theta, beta = by_the_book(method, g, new, d, alpha, history.mu[k])
            expected = (theta, beta) if new @ (beta * d - theta * new) < 0 else (1, 0)
            assert_allclose((history.theta[k], history.beta[k]), expected, rtol=1e-5, atol=1e-9)


wavy_gradient = jax.jit(jax.grad(wavy))


def hybrid(step):
    return jnp.clip(step.gy / step.dy, 0, step.new_gg / step.dy)


@pytest.mark.parametrize("method", ["birgin-martinez", hybrid])
@pytest.mark.slow
def test_in_a_pool_in_float32_and_differentiated(method, float32):
    def found(shift):
        starts = jnp.array([[-1.2, 1], [0, 0], [2, 2]])
        batch = multistart(lambda x: rosen(x - shift), starts, method=method, schedule="pool")
        return batch.x.sum(), batch

    slope, batch = jax.jit(jax.grad(found, has_aux=True))(0.5)
    assert batch.success.all()
    assert_allclose(batch.x, 1.5, atol=1e-3)
    assert_allclose(slope, 6, rtol=1e-3)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: methods.M2(2), "m must"),
        (lambda: methods.Jian(tau=0.5), "tau"),
        (lambda: methods.DaiKou(eta=1), "eta"),
        (lambda: methods.DaiKou(tau=-1), "tau"),
        (lambda: methods.HagerZhang(weight=0.25), "weight"),
        (lambda: methods.Andrei(safeguarded=1), "safeguarded"),
        (lambda: methods.CG("cd"), "prp"),
        (lambda: minimize(rosen, [0, 0], method=lambda step: jnp.ones(2)), "real scalars"),
        (lambda: minimize(rosen, [0, 0], method=methods.Jian), "an object such as"),
    ],
)
def test_bad_parameters_are_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
