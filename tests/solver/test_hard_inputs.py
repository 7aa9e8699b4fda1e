"""Objectives of the kinds that fool solvers, each with its right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosen, solve_and_check
from jax.lax import stop_gradient

import scg_jax
from scg_jax import Status

S, A = jnp.sum, jnp.array


def exponential_fit(x):
    t = jnp.linspace(0, 10, 21)
    return S((jnp.exp(x[0] + x[1] * t) - jnp.exp(0.5 + 0.3 * t)) ** 2)


def huber(x):
    return S(jnp.where(abs(x - 400) < 1, (x - 400) ** 2 / 2, abs(x - 400) - 0.5))


def brown(x):
    return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2


SOLVABLE = {
    "trials leave the domain": (lambda x: 50 * S(x - 0.02 * jnp.log(x)), [0.5, 0.3], 0.02),
    "a plateau lies beyond": (exponential_fit, [0, 0.6], [0.5, 0.3]),
    "the gradient is constant for long": (huber, [0, 5], 400),
    "f starts at zero": (lambda x: S((x - 1) ** 2) - 25, [4, 5], 1),
    "a curved valley": (
        lambda x: (x[0] - 2.7) ** 2 + 150 * (x[1] - x[0] ** 2) ** 2,
        [-1, 1],
        [2.7, 7.29],
    ),
    "f is too coarse to use": (lambda x: 1e12 + S(A([1, 10, 100]) * (x - 1) ** 2), [0, 0, 0], 1),
    "f is too coarse, for many steps": (lambda x: 1e15 + rosen(x), np.zeros(12), 1),
    "f cancels to zero": (lambda x: S(1 - jnp.cos(x - 0.3)), [1, 2, -1], 0.3),
    "variables differ in scale": (brown, [1, 1], [1e6, 2e-6]),
    "the gradient starts near overflow": (lambda x: S(jnp.cosh(x - 1)), [80, -3], 1),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable(name, dtype):
    fun, x0, minimiser = SOLVABLE[name]
    result = solve_and_check(*sharing_a_program(fun, x0))
    assert result.success
    assert result.nit < 500
    np.testing.assert_allclose(result.x, minimiser, rtol=1e-3 if dtype == np.float32 else 1e-6)


def scaled_bowl(x, scale):
    return scale * S(A([1, 30]) * (x - A([0.3, -0.7])) ** 2)


def test_the_scale_of_f_does_not_matter(dtype):
    extremes = (1e-200, 1e200) if dtype == np.float64 else ()
    for scale in (1e-25, 1e-12, 1e12, 1e20, 1e30, *extremes):
        result = solve_and_check(*sharing_a_program(scaled_bowl, [0, 0], scale))
        assert result.success, scale
        np.testing.assert_allclose(result.x, [0.3, -0.7], rtol=1e-5)


def stretched_rosen(x, scale):
    return rosen(x / scale)


def test_the_scale_of_x_does_not_matter(dtype):
    for scale in (1e8, 1e-8):
        for x0 in ([-1.2 * scale, scale], [0, 0]):
            result = solve_and_check(*sharing_a_program(stretched_rosen, x0, scale))
            assert result.success
            np.testing.assert_allclose(result.x, scale, rtol=1e-3 if dtype == np.float32 else 1e-5)


def test_a_start_at_the_minimum(dtype):
    result = solve_and_check(*sharing_a_program(scaled_bowl, [0.3, -0.7]))
    assert (result.success, result.nit, result.nfev) == (True, 0, 2)
    np.testing.assert_array_equal(result.jac, 0)


NOT_FINITE = [
    (lambda x: jnp.sqrt(S(x**2)) + S((x - 1) ** 2), [0, 0]),
    (lambda x: S(x**2) + jnp.inf, [1, 2]),
    (lambda x: x[0] ** 2, [0, np.nan]),
    (lambda x: S(jnp.exp(-x)), [np.inf] * 3000),
]


@pytest.mark.parametrize(("fun", "x0"), NOT_FINITE)
def test_a_start_that_is_not_finite(fun, x0, capfd):
    result = scg_jax.minimize(*sharing_a_program(fun, x0))
    assert (result.status, result.success, result.nit) == (Status.NONFINITE, False, 0)
    np.testing.assert_array_equal(result.x, x0)
    assert capfd.readouterr() == ("", "")


def test_tight_and_unreachable_tolerances():
    def fun(x):
        return S(jnp.exp(x) - A([2, 3, 5]) * x)

    tight, zero = (solve_and_check(fun, np.zeros(3), gtol=gtol) for gtol in (1e-12, 0))
    assert tight.success
    assert abs(tight.jac).max() <= 1e-12
    assert zero.nfev < 500
    assert zero.success == (abs(zero.jac).max() == 0)
    np.testing.assert_allclose([tight.x, zero.x], np.log([[2, 3, 5]] * 2), rtol=1e-11)


def test_an_unreachable_gtol_is_no_success(dtype):
    result = solve_and_check(lambda x: S((x**2 - 2) ** 2), [1], gtol=1e-30)
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, False)
    np.testing.assert_allclose(result.x, 2**0.5, rtol=4 * np.finfo(dtype).eps)


def test_a_minimum_at_a_kink_is_kept():
    result = solve_and_check(lambda x: S(jnp.maximum(3 * (x - 0.3), 0.3 - x)), [2])
    np.testing.assert_allclose(result.x, 0.3, atol=1e-6)


UNBOUNDED = {
    "linear": lambda x: x[0] - 2 * x[1],
    "concave": lambda x: -S(x**2),
    "overflowing": lambda x: -S(jnp.exp(x)),
    "along a valley": lambda x: x[0] + (x[0] - 2 * x[1]) ** 2,
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, dtype):
    result = scg_jax.minimize(*sharing_a_program(UNBOUNDED[name], jnp.ones(2)))
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert np.isfinite(result.x).all()
    assert -np.inf < result.fun < -1e6
    assert result.nfev < 1000


STALLS = {
    "a gradient of the wrong sign": (lambda x: 2 * stop_gradient(S(x**2)) - S(x**2), [1, -2]),
    "a biased gradient": (lambda x: rosen(x) + 5 * (x[0] - stop_gradient(x[0])), [-1.2, 1]),
    "a kink away from the minimum": (
        lambda x: 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
        [-1.2, 1],
    ),
    "a penalty wall": (lambda x: jnp.where(x[0] > 0, S((x + 1) ** 2), 1e10), [1, 2]),
    "the edge of the domain": (lambda x: S((x + 1) ** 2) + 0 * jnp.sqrt(x[0]), [1, 2]),
}


@pytest.mark.parametrize("name", STALLS)
def test_stalls_are_failures(name, dtype):
    result = solve_and_check(*sharing_a_program(*STALLS[name]))
    assert (result.status, result.success) == (Status.LINE_SEARCH_FAILED, False)
    # Secant updates follow a kinked valley for as long as f falls along it.
    assert result.nfev < (20_000 if "kink" in name else 500)


CASES = [*SOLVABLE.values(), *NOT_FINITE, *STALLS.values()]
GROUPS = {n: [fun for fun, x0, *_ in CASES if len(x0) == n] for n in (2, 3)}
GROUPS[2] += [*UNBOUNDED.values(), scaled_bowl, stretched_rosen]


@jax.jit
def any_of_a_group(x, index, scale):
    def with_scale(fun):
        return fun if fun in (scaled_bowl, stretched_rosen) else lambda x, _: fun(x)

    return jax.lax.switch(index, list(map(with_scale, GROUPS[len(x)])), x, scale)


def sharing_a_program(fun, x0, scale=1.0):
    """The objective, start and args with which all cases of one size compile once."""
    if len(x0) not in GROUPS:
        return fun, x0, ()
    return any_of_a_group, x0, (np.array(GROUPS[len(x0)].index(fun), np.int32), scale)


@pytest.mark.slow
def test_a_whole_hessian_of_a_network_pays_for_itself():
    """It has 1,021 variables and 128 residuals, so its Hessian is singular and indefinite."""
    points, rng = np.linspace(-1, 1, 128), np.random.default_rng(0)
    source = -(np.pi**2) * (np.sin(np.pi * points) + 4.8 * np.sin(4 * np.pi * points))

    def solution(x, layers):
        hidden = x[None]
        for weights, bias in layers:
            output = hidden @ weights + bias
            hidden = jnp.tanh(output)
        return (1 - x**2) * output[0]

    def loss(layers):
        found = jax.vmap(jax.grad(jax.grad(solution)), (0, None))(points, layers)
        return jnp.mean((0.1 * (found - source)) ** 2)

    shapes = [(1, 30), (30, 30), (30, 1)]
    layers = [(rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in shapes]
    result = scg_jax.minimize(loss, layers, maxiter=5000)
    assert result.nhev >= 1021 and result.njev < 2 * result.nit
    assert result.fun < 9e-8  # which CG alone takes twice as many iterations to reach
