"""Objectives that need more of a replay than ordinary equations do, in every front end."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from comparison import as_scalar, by_replay, traced_at_x
from helpers import no_compiling
from jax.ad_checkpoint import checkpoint_name
from jax.scipy import special
from numpy.testing import assert_allclose
from programs import POLICIES, X, bare_primitive, decay, named, own_jvp, own_vjp, upgraded
from test_cache import QUICK, X0, by_multistart, by_optax, by_vmap

import scg_jax
from scg_jax import minimize

slow = pytest.mark.slow


def by_plain_call(fun):
    return minimize(fun, X0, **QUICK).x


def under_jit(fun):
    return jax.jit(lambda: by_plain_call(fun))()


def by_scipy(fun):
    result = scipy.optimize.minimize(fun, X0, method=scg_jax.scipy_method)
    assert result.nfev < 4 * result.njev  # which differences would need
    return result.x


def distance_by_a_batched_loop(x, centre=1.0):
    """Lane i adds up x[i] in i + 1 turns. Its rule closes over a value that is worked out here."""
    turns = jnp.arange(1, 3)

    def add_up(entry, turns):
        return jax.lax.fori_loop(0, turns, lambda _, total: total + entry, 0 * entry)

    multiples = jax.custom_jvp(lambda x: jax.vmap(add_up)(x, turns))
    multiples.defjvps(lambda tangent, *_: turns * tangent)
    return jnp.sum((multiples(x) / turns - centre) ** 2)


@pytest.mark.parametrize(
    "solve",
    [
        by_plain_call,
        *(
            pytest.param(solve, marks=slow)
            for solve in (under_jit, by_vmap, by_multistart, by_optax, by_scipy)
        ),
    ],
)
def test_a_batched_loop_under_a_rule_that_closes_over_a_value_solves(solve):
    assert_allclose(solve(distance_by_a_batched_loop), 1, rtol=1e-5)


@slow
def test_a_batched_ode_solves():
    data = np.exp(-np.array([[0.5], [1.5]]) * np.linspace(0, 1, 3))
    found = by_plain_call(lambda x: jnp.sum((jax.vmap(decay)(x) - data) ** 2))
    assert_allclose(found, [0.5, 1.5], rtol=1e-3)


@slow
def test_a_solution_through_a_special_function_of_an_array_has_its_derivative():
    def solution(a):  # where the slope of expi, exp(x) / x, is a
        return minimize(lambda x: jnp.sum(special.expi(x) - a * x), X0 + 2.2, **QUICK).x[0]

    assert_allclose(jax.value_and_grad(solution)(np.exp(2) / 2), [2, 4 / np.exp(2)], rtol=1e-4)


@slow
def test_a_second_derivative_that_fails_only_as_it_is_compiled_is_not_taken():
    """JAX 0.10 leaves a tracer in that of exp1."""
    solve = jax.jit(lambda x0: minimize(lambda x: jnp.sum(special.exp1(x) + x / 2), x0).x)
    assert_allclose(solve(np.ones(2)), scipy.special.lambertw(2.0).real, rtol=1e-7)


@slow
def test_a_gradient_that_has_no_derivative_and_no_batch_solves_by_differences():
    exp, counts = bare_primitive(jnp.exp, bare_primitive(jnp.exp)), np.array([4.0, 9.0])
    fit = minimize(lambda x: jnp.sum(exp(x) - counts * x), X0, hess_inv=True)
    assert fit.success
    assert_allclose([fit.x, fit.standard_errors()], [np.log(counts), counts**-0.5], rtol=1e-6)


def with_generic_batching(function):
    if "generic_batching" not in inspect.signature(jax.custom_vjp.defvjp).parameters:
        pytest.skip("this JAX has no generic_batching")
    return own_vjp(function, generic_batching=True)


WRAPPERS = {
    "relu": lambda function: lambda x: function(jax.nn.relu(x)),
    "custom_jvp": own_jvp,
    "custom_vjp": own_vjp,
    "checkpoint": jax.checkpoint,
    "generic_batching": with_generic_batching,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_jaxs_announced_defaults_compile_no_more_than_the_present_ones(name):
    def assert_right(weight):
        value, gradient, product = by_replay(WRAPPERS[name](lambda x: weight * jnp.sum(x**3)))
        assert_allclose([value, *gradient], [weight * np.sum(X**3), *3 * weight * X**2])
        assert (product is None) == (name in ("custom_vjp", "generic_batching"))

    with upgraded(()) if name == "generic_batching" else upgraded():
        assert_right(2.0)
        with no_compiling():
            assert_right(3.0)


@slow
@pytest.mark.parametrize("transform", [lambda solve: solve, jax.vmap])
def test_rules_are_told_apart_with_jaxs_announced_defaults(transform):
    def first_gradient(forward, backward):
        leaky = jax.custom_jvp(jax.nn.relu.fun)
        leaky.defjvps(lambda tangent, *_: forward * tangent)
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, g: (backward * g,))
        solver = scg_jax.Solver(lambda x: leaky(same(x)).sum(), **QUICK)
        return transform(lambda x0: solver.init(x0).jac)(np.ones(1))[0]

    with upgraded():
        found = [first_gradient(*slopes) for slopes in [(2.0, 3.0), (5.0, 3.0), (5.0, 7.0)]]
    assert_allclose(found, [6, 15, 35])


def with_x64_inside(offset):
    def fun(x):
        with jax.enable_x64(True):
            wide = jax.lax.map(lambda entry: entry + 1e9, x.astype(np.float64))
            return jnp.sum((wide - (1e9 + offset) - np.arange(2.0)) ** 2)

    return fun


@pytest.mark.filterwarnings("error")
def test_x64_may_be_switched_on_inside_the_objective(float32):
    def solve(offset):
        return minimize(with_x64_inside(offset), X0, gtol=1e-5, method="prp+").x

    assert_allclose(solve(0.25), [0.25, 1.25], rtol=1e-5)
    with no_compiling():
        found = solve(0.75)
    assert_allclose(found, [0.75, 1.75], rtol=1e-5)


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solve", [under_jit, by_vmap, by_multistart])
def test_so_it_may_under_a_transformation(solve, float32):
    assert_allclose(solve(with_x64_inside(0.25)), [0.25, 1.25], rtol=1e-5)


def saving(*names):
    return POLICIES.save_only_these_names(*names)


def by_name(names, primitive, *_, **params):
    return params.get("name") in names


@pytest.mark.parametrize("flags", [(), ("jax_remat3",)])
@pytest.mark.parametrize(
    "policy_for",
    [
        saving,
        lambda *names: POLICIES.save_from_both_policies(saving(*names), POLICIES.dots_saveable),
        lambda *names: functools.partial(by_name, list(names)),
        lambda *names: lambda *inputs, names=names, **params: by_name(names, *inputs, **params),
    ],
)
def test_a_checkpoints_policy_counts_with_its_names(policy_for, flags):
    with upgraded(flags):
        first, same, other = (
            jax.tree.structure(traced_at_x(as_scalar(named(policy_for(*names), weight))))
            for names, weight in [(["a"], 1.5), (["a"], 2.5), ([], 1.5)]
        )
    assert first == same != other


@slow
def test_what_a_new_policy_does_not_save_is_worked_out_again():
    def evaluations(policy):
        def counted(x):
            calls.append(None)
            return np.asarray(x)

        same = jax.custom_jvp(lambda x: jax.pure_callback(counted, x, x))
        same.defjvp(lambda xs, tangents: (same(*xs), tangents[0]))
        block = jax.checkpoint(lambda x: jnp.sin(checkpoint_name(same(x), "a")), policy=policy)
        calls = []
        scg_jax.Solver(lambda x: block(x).sum(), **QUICK).init(X0)
        return len(calls)

    assert evaluations(saving("a")) < evaluations(saving())
