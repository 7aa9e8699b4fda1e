"""Derivatives and standard errors under constraints, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

from scg_jax import Constraint, minimize

slow = pytest.mark.slow
CENTRE = np.array([3.0, 4, 12])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def in_ball(centre, limit, **options):
    ball = Constraint(lambda x, _: x @ x, upper=limit)
    result = minimize(distance, jnp.ones_like(centre), centre, constraints=ball, **options)
    return result.x, result.fun, result.multipliers[0], result.jac


def in_ball_by_hand(centre, limit):
    share = jnp.minimum(jnp.sqrt(limit) / jnp.linalg.norm(centre), 1)
    return (
        share * centre,
        distance(share * centre, centre),
        (1 - 1 / share) / 2,
        (share - 1) * centre,
    )


def assert_trees_close(found, expected, **tolerances):
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(*pair, **tolerances)


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_in_the_data_and_in_a_limit(mode, dtype):
    derivatives, tolerance = jax.jit(mode(in_ball, (0, 1))), np.finfo(dtype).eps ** 0.55
    for limit in (4.0, 200.0):
        expected = mode(in_ball_by_hand, (0, 1))(CENTRE.astype(dtype), limit)
        found = derivatives(CENTRE.astype(dtype), limit)
        assert_trees_close(found, expected, rtol=tolerance, atol=tolerance)


@slow
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-10}, {"method": "scgmmwls", "gtol": 1e-5}])
def test_second_derivatives(options):
    def total(solve):
        return lambda inputs: sum(jnp.sum(jnp.sin(part)) for part in solve(inputs[:3], inputs[3]))

    inputs = jnp.r_[CENTRE, 4]
    found = jax.jit(jax.hessian(total(lambda *a: in_ball(*a, **options))))(inputs)
    rtol = max(1e-5, 10 * options.get("gtol", 0))  # as x itself is no nearer
    assert_allclose(found, jax.hessian(total(in_ball_by_hand))(inputs), rtol=rtol)


@slow
def test_a_large_problem(dtype):
    centre, weights = np.random.default_rng(0).normal(size=(2, 5000)).astype(dtype)
    found, expected = (
        jax.jit(jax.grad(lambda *a, solve=solve: solve(*a)[0] @ weights, (0, 1)))(centre, 9.0)
        for solve in (in_ball, in_ball_by_hand)
    )
    digits = np.finfo(dtype).eps ** 0.5
    assert_allclose(found[0], expected[0], atol=digits)
    # x moves by 1 / 6 with the limit, and nearly all of that cancels in its product with these.
    assert_allclose(found[1], expected[1], atol=digits * np.linalg.norm(weights) / 6)


@slow
def test_with_bounds_and_every_kind_of_row_against_differences():
    def solve(p):
        rows = [
            Constraint(lambda x: jnp.prod(x) * p[0], lower=25 * p[1]),
            Constraint(
                lambda x: jnp.array([1.0, 2.0]) * (x @ x), *[p[2] * jnp.array([40.0, 80])] * 2
            ),
            Constraint(jnp.sum, -p[3], 100),
        ]
        cost = lambda x: (p[3] * x[0] * x[3] * jnp.sum(x[:3]) + x[2], x[1] ** 2)  # noqa: E731
        x0, bounds = jnp.array([1.0, 5, 5, 1]), (p[4], 5)
        found = minimize(cost, x0, has_aux=True, bounds=bounds, constraints=rows)
        repeated = found.multipliers[1] @ jnp.array([1.0, 2])
        return jnp.r_[found.x, found.fun, found.aux, found.multipliers[0], repeated]

    p, compiled = np.ones(5), jax.jit(solve)
    expected = np.transpose([(compiled(p + h) - compiled(p - h)) / 2e-4 for h in 1e-4 * np.eye(5)])
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(mode(solve))(p), expected, rtol=1e-5, atol=1e-6)


@slow
def test_a_constraint_that_only_reverse_mode_can_differentiate():
    def end(k):
        times = jnp.array([0.0, 1])
        return odeint(lambda y, _, k: -k * y, 1.0, times, k, rtol=1e-12, atol=1e-12)[-1]

    def rate(target):
        return minimize(jnp.square, 0.1, constraints=Constraint(end, upper=target)).x

    assert_allclose(jax.value_and_grad(rate)(0.5), [np.log(2), -2], rtol=1e-6)


@slow
def test_nan_where_there_is_no_derivative():
    slopes = jax.jit(jax.jacfwd(lambda limit: in_ball(CENTRE, limit)[:3]))
    x, fun, multiplier = slopes(169.0)  # the ball just touches the centre
    assert np.isnan(x).all() and np.isnan(multiplier) and abs(fun) < 1e-9
    assert all(np.isnan(part).all() for part in slopes(-1.0))  # it is empty


@slow
def test_nan_where_a_repeated_row_would_contradict_the_other():
    def solve(limits):
        twice = Constraint(lambda x, _: jnp.stack([x.sum()] * 2), limits, limits)
        return minimize(distance, jnp.ones(3), CENTRE, constraints=twice).x

    push = jax.jit(lambda tangent: jax.jvp(solve, (jnp.ones(2),), (tangent,))[1])
    assert_allclose(push(jnp.ones(2)), 1 / 3)
    assert np.isnan(push(jnp.array([1.0, 0]))).all()


@slow
def test_standard_errors_of_a_multinomial(dtype):
    """The shares sum to 1, so their covariance is (diag(p) - p p') / N. The last is pinned."""
    counts = np.array([10.0, 20, 70, 25], dtype)
    rows = [
        Constraint(lambda p: jnp.array([1.0, 3.0]) * p[:3].sum(), [1, 3], [1, 3]),
        Constraint(lambda p: p, upper=[1, 1, 1, 0.5]),
    ]
    fit = minimize(
        lambda p: -counts @ jnp.log(p), jnp.full(4, 0.2), constraints=rows, hess_inv=True
    )
    p, expected = counts[:3] / 100, np.zeros((4, 4))
    expected[:3, :3] = (np.diag(p) - np.outer(p, p)) / 100
    assert_allclose(fit.hess_inv, expected, rtol=np.finfo(dtype).eps ** 0.5)
    assert_allclose(fit.standard_errors(), np.sqrt(np.diag(expected)), rtol=1e-3)


@slow
def test_standard_errors_feel_the_curvature_of_a_constraint_and_have_a_derivative():
    def covariance(centre):
        sphere = Constraint(lambda x, _: x @ x, 1, 1)
        return minimize(distance, jnp.ones(3), centre, constraints=sphere, hess_inv=True).hess_inv

    def by_hand(centre):
        length = jnp.linalg.norm(centre)
        return (jnp.eye(3) - jnp.outer(centre, centre) / length**2) / length

    found = jax.jit(lambda at: (covariance(at), jax.jacrev(covariance)(at)))(CENTRE)
    assert_trees_close(found, (by_hand(CENTRE), jax.jacrev(by_hand)(CENTRE)), atol=1e-9)
