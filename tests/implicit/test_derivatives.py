"""Derivatives of results, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, count_primitive, least_squares, wavy, wavy_case
from numpy.testing import assert_allclose

from scg_jax import Implicit, Solver, minimize, multistart

LOG2 = np.log(2)


def tilted(x, a):
    """Least at log(a)."""
    return jnp.exp(x) - a * x, a * x


def both_modes(function, *inputs):
    """Forward and reverse, in one compilation."""
    return jax.jit(lambda *at: (jax.jacfwd(function)(*at), jax.jacrev(function)(*at)))(*inputs)


def test_x_fun_and_aux_in_both_modes(dtype):
    def outputs(inputs):
        result = minimize(tilted, inputs[1], inputs[0], has_aux=True)
        return jnp.stack([result.x, result.fun, result.aux, result.jac])

    expected = [[0.5, 0], [-LOG2, 0], [1 + LOG2, 0], [0, 0]]
    for jacobian in both_modes(outputs, jnp.array([2.0, 0.1])):
        assert jacobian.dtype == dtype
        assert_allclose(jacobian, expected, rtol=1e-5)


@pytest.mark.slow
def test_second_order_in_every_combination():
    def outputs(a):
        result = minimize(lambda x: tilted(x, a), 0.0, has_aux=True, gtol=1e-12)
        return jnp.stack([result.x, result.fun, result.aux])

    for inner in (jax.jacfwd, jax.jacrev):
        for second in both_modes(inner(outputs), 2.0):
            assert_allclose(second, [-0.25, -0.5, 0.5], rtol=1e-9)


def test_closures_over_integers_and_keys_under_jit_and_scan():
    @jax.jit
    def total(a, key):
        def one(x, count):
            shift = lambda: jax.random.normal(jax.random.fold_in(key, count))  # noqa: E731
            x = minimize(lambda x: (x - count * a**2 - shift()) ** 2, x, **LEAN).x
            return x, x

        return jax.lax.scan(one, 0.0, jnp.arange(1, 4))[1].sum()

    assert_allclose(jax.grad(total)(1.5, jax.random.key(0)), 6 * 3.0)


@pytest.mark.slow
def test_ridge_regression_up_to_a_condition_number_of_a_million():
    def ridge(w, matrix, targets, penalty):
        return jnp.sum((matrix @ w - targets) ** 2) + penalty * jnp.sum(w**2)

    def solve(penalty, matrix, targets):
        return minimize(ridge, jnp.zeros(40), (matrix, targets, penalty), gtol=1e-13).x

    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(40, 40)))[0] for _ in range(2))
    for condition in (10, 1e6):
        matrix = left * np.geomspace(1, condition**-0.5, 40) @ right
        targets, penalty = rng.normal(size=40), 0.01 / condition
        normal = matrix.T @ matrix + penalty * np.eye(40)
        expected = -np.linalg.solve(normal, np.linalg.solve(normal, matrix.T @ targets))
        for found in (jax.jacfwd(solve), jax.jacrev(solve)):
            error = found(penalty, matrix, targets) - expected
            assert np.linalg.norm(error) <= 1e-7 * np.linalg.norm(expected)


@pytest.mark.slow
def test_against_finite_differences_on_seeded_problems():
    @jax.jit
    def loss(shift, matrix, x0):
        result = minimize(wavy, x0, (matrix, shift), gtol=1e-12)
        return jnp.sum(jnp.sin(result.x)) + result.fun, result.x

    for seed in range(10):
        x0, (matrix, shift) = wavy_case(seed)
        gradient, x = jax.grad(loss, has_aux=True)(shift, matrix, x0)
        step = 1e-6 * np.random.default_rng(seed).normal(size=6)
        rise = loss(shift + step, matrix, x)[0] - loss(shift - step, matrix, x)[0]
        assert_allclose(2 * gradient @ step, rise, rtol=1e-4)


@pytest.mark.slow
def test_complex_pytrees():
    matrix = jnp.array([[2, 1j], [0.5, 1 - 1j]])

    def fun(x, target):
        misfit = matrix @ x["z"] - target
        return jnp.sum(misfit.real**2 + 3 * misfit.imag**2) + (x["r"] - x["z"][0].imag) ** 2

    def loss(x):
        return (x["z"][0] * x["z"][1]).real + x["r"] ** 2

    def found(target):
        return loss(minimize(fun, {"z": jnp.zeros(2, complex), "r": 0.0}, target, gtol=1e-11).x)

    def exact(target):
        z = jnp.linalg.solve(matrix, target)
        return loss({"z": z, "r": z[0].imag})

    def both(function):
        return jax.jit(lambda t: (jax.grad(function)(t), jax.jvp(function, (t,), (t * 1j + 1,))[1]))

    target = jnp.array([1 + 2j, -1j])
    for actual, expected in zip(both(found)(target), both(exact)(target), strict=True):
        assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_singular_hessian_gives_the_least_norm_or_nan(dtype):
    def fun(x, a, curved, push):
        return jnp.where(curved, x[0] * x[1] - a, x[0] - x[1] - a) ** 2 + push * (a - 1) * x[0]

    def solve(a, x0, curved, push):
        return minimize(fun, x0, (a, curved, push)).x

    both = jax.jit(lambda *at: (solve(*at), jax.jacfwd(solve)(*at), jax.jacrev(solve)(*at)))
    for slope in both(1.0, jnp.zeros(2), False, 0.0)[1:]:
        assert_allclose(slope, [0.5, -0.5], rtol=1e-5)
    for x0 in ([2.0, 1.5], [0.3, 0.9], [-3, -0.1]):
        x, *slopes = both(1.0, jnp.array(x0), True, 0.0)
        for slope in slopes:
            assert_allclose(slope, x[::-1] / (x @ x), rtol=1e-3)
    # Any change in a would tilt the floor of the valley.
    assert np.isnan(both(1.0, jnp.zeros(2), False, 1.0)[1:]).all()


@pytest.mark.slow
def test_flat_directions_that_curve_either_way_stay_out_of_the_derivative():
    """On a curved set of minimisers, the error that a gtol leaves gives them both signs."""

    @jax.jit
    def solve(matrix, targets, x0):
        def solution(a):
            fun = lambda x: least_squares(x + 0.3 * jnp.sin(x), matrix, a * targets)  # noqa: E731
            return minimize(fun, x0, gtol=1e-8, **LEAN).x

        return jax.jvp(solution, (1.0,), (1.0,))

    for seed in range(6):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(100, 150)) / 12
        targets = matrix @ rng.normal(size=150)
        x, slope = solve(matrix, targets, rng.normal(size=150))
        assert_allclose(slope, np.linalg.pinv(matrix * (1 + 0.3 * np.cos(x))) @ targets, atol=1e-5)


@pytest.mark.slow
def test_a_saddle_and_a_soft_direction_are_not_taken_for_singular():
    def solve(a, curvatures, x0):
        return minimize(lambda x: curvatures @ x**2 / 2 - a * x.sum(), x0, gtol=1e-9).x

    both = jax.jit(lambda *at: (jax.jacfwd(solve)(*at), jax.jacrev(solve)(*at)))
    for curvatures in (jnp.array([1.0, -1.0]), jnp.array([1.0, 1e-10])):
        for slope in both(1.0, curvatures, 1 / curvatures + 1e-10):
            assert_allclose(slope, 1 / curvatures, rtol=1e-5)


@pytest.mark.slow
def test_an_unfinished_solve_gives_nan_unless_a_best_effort_is_asked_for():
    def outputs(a, **options):
        result = minimize(tilted, 0.0, a, has_aux=True, gtol=0.0, maxiter=3, **options)
        return jnp.stack([result.x, result.fun, result.aux])

    assert np.isnan(both_modes(outputs, 2.0)).all()
    assert np.isnan(both_modes(jax.jacrev(outputs), 2.0)).all()
    estimate = jax.jacrev(outputs)(2.0, derivative=Implicit(best_effort=True))
    assert_allclose(estimate, [0.5, -LOG2, 1 + LOG2], rtol=1e-3)


def pull(x, a, shared):
    return jnp.sum(a * x**2 / 2 - shared * jnp.sqrt(a * a) * x / jnp.abs(a))


def good_lanes(solve):
    return lambda inputs: solve(inputs[:4], inputs[4])[jnp.array([0, 3])].sum()


@pytest.mark.parametrize(
    "solve",
    [
        lambda a, s: jax.vmap(lambda a: minimize(pull, jnp.zeros(2), (a, s)).x)(a),
        lambda a, s: (
            multistart(pull, jnp.zeros((4, 2)), batched_args=(a, jnp.full(4, s)), **LEAN).x
        ),
    ],
    ids=["vmap", "multistart"],
)
@pytest.mark.slow
def test_bad_lanes_do_not_leak(solve):
    inputs = jnp.array([1, jnp.nan, -1, 4, 1])
    assert_allclose(jax.grad(good_lanes(solve))(inputs), [-2, 0, 0, -2 / 16, 2.5], atol=1e-7)


@pytest.mark.slow
def test_bad_lanes_do_not_leak_at_second_order():
    def solve(a, shared):
        return jax.vmap(lambda a: minimize(pull, jnp.zeros(2), (a, shared), gtol=1e-10).x)(a)

    exact = good_lanes(lambda a, shared: 2 * shared / a)
    expected = jax.hessian(exact)(jnp.array([1.0, 1, 1, 4, 1]))
    for inner in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.jacrev(inner(good_lanes(solve))))(jnp.array([1, jnp.nan, -1, 4, 1]))
        assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_multistart_sees_what_the_objective_closes_over():
    def lowest(tilt):
        return multistart(
            lambda x: (x**2 - 1) ** 2 + tilt * x, jnp.array([-2.0, 2.0]), **LEAN
        ).best()

    slope, x = jax.grad(lambda tilt: (lambda best: (best.x, best.x))(lowest(tilt)), has_aux=True)(
        0.2
    )
    assert x < 0
    assert_allclose(slope, -1 / (12 * x**2 - 4))


@pytest.mark.slow
def test_steps_in_a_scan():
    solver = Solver(tilted, has_aux=True, gtol=1e-10)

    def path(a):
        step = lambda state, _: (solver.step(state, a), state.x)  # noqa: E731
        return jax.lax.scan(step, solver.init(0.0, a), length=20)[1]

    assert_allclose(jax.jit(jax.jacrev(path))(2.0)[jnp.array([1, -1])], [np.nan, 0.5])


def test_the_path_has_no_derivative():
    def outputs(a):
        result = minimize(tilted, 0.0, a, has_aux=True, history=True, maxiter=20, **LEAN)
        return jnp.stack([result.x, result.history.fun[1]])

    assert_allclose(jax.jacrev(outputs)(2.0), [0.5, np.nan])


def test_the_linear_solve_can_be_set_or_replaced():
    curvatures = jnp.geomspace(1, 100, 20)

    def slope(**settings):
        def total(a):
            fun = lambda x: curvatures @ x["w"] ** 2 / 2 - a * x["w"].sum()  # noqa: E731
            start = {"w": a / curvatures}
            return minimize(fun, start, method="scgmmwls", derivative=Implicit(**settings)).x["w"][
                0
            ]

        return jax.jvp(total, (1.0,), (1.0,))[1]

    assert 1e-9 < abs(slope(rtol=0.1) - 1) < 0.5
    assert np.isnan(slope(maxiter=2))
    assert_allclose(slope(solve=lambda _, b: {"w": b["w"] / curvatures}), 1)
    assert np.isnan(slope(solve=lambda _, b: b))


def test_other_kinds_of_gradient():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), exp(x)), lambda y, dy: (y * dy,))

    def solve(a, **options):
        return minimize(lambda x: exp(x) - a * x, 0.0, **LEAN, **options).x

    def given(a):
        return solve(a, jac=lambda x: jnp.exp(x) - a)

    def forward(a):
        return minimize(tilted, 0.0, a, has_aux=True, jac="forward", **LEAN).x

    assert_allclose([jax.grad(function)(2.0) for function in (solve, given, forward)], 0.5)


def test_fun_alone_needs_no_linear_solve():
    def loops(field):
        def output(a):
            return getattr(minimize(tilted, 0.0, a, has_aux=True), field)

        plain, gradient = (jax.jit(f).lower(2.0).as_text() for f in (output, jax.grad(output)))
        return gradient.count("stablehlo.while") - plain.count("stablehlo.while")

    assert loops("fun") == 0 < loops("x")


def test_a_million_variables_in_a_few_dozen_vectors(float32):
    def total(a):
        return minimize(lambda x: jnp.sum(x**2 - a * x), jnp.zeros_like(a)).x.sum()

    a = jnp.linspace(1, 2, 1_000_000)
    program = jax.jit(jax.grad(total)).lower(a).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 24 * a.nbytes
    assert_allclose(program(a), 0.5, rtol=1e-4)


def test_a_plain_solve_holds_no_linear_solve():
    jaxpr = jax.make_jaxpr(lambda a: minimize(tilted, 0.0, a, has_aux=True).x)(2.0).jaxpr
    assert count_primitive(jaxpr, "custom_linear_solve") == 0 < count_primitive(jaxpr, "while")


@pytest.mark.parametrize(
    "settings", [{"rtol": 0}, {"rtol": "1"}, {"maxiter": 0}, {"solve": 1}, {"best_effort": 1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        Implicit(**settings)


def test_a_batch_does_not_copy_the_data_that_it_shares():
    matrix, penalties = jnp.ones((2000, 50)), jnp.ones(64)

    def total(penalty, matrix):
        fun = lambda w: jnp.sum((matrix @ w - 1) ** 2) + penalty * w @ w  # noqa: E731
        return minimize(fun, jnp.zeros(50), method="scgmmwls").x.sum()

    program = jax.jit(jax.vmap(jax.grad(total), (0, None))).lower(penalties, matrix).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(penalties) * matrix.nbytes / 3


@pytest.mark.slow
def test_features_of_unlike_sizes_are_not_taken_for_singular(float32):
    @jax.jit
    def slopes(targets, matrix, x0):
        def total(targets):
            return minimize(least_squares, x0, (matrix, targets)).x.sum()

        return jax.grad(total)(targets)

    for seed in range(12):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(50, 3)) * [3000 if seed % 2 else 200, 10, 1]
        targets = rng.normal(size=50) * (seed % 3 > 0)  # also with the solution at 0
        inverse = np.linalg.pinv(matrix)
        assert_allclose(slopes(targets, matrix, inverse @ targets), inverse.sum(0), atol=1e-3)
