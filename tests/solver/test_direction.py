"""The preconditioner and the memory."""

import jax
import jax.numpy as jnp
import numpy as np
import paper_reference
import pytest
from helpers import count_primitive, rosen, wavy, wavy_case
from numpy.testing import assert_allclose

from scg_jax import SCG, Implicit, Solver, Status, minimize

RECORDED = {"history": "x", "maxiter": 300, "gtol": 1e-8}


def weighted(x, matrix, shift, weights):
    return wavy(x, matrix, shift)


def times(g, matrix, shift, weights):
    return weights @ g


def solve_with(weights, seed):
    x0, data = wavy_case(seed)
    return minimize(weighted, x0, (*data, weights), method=SCG(preconditioner=times), **RECORDED)


evaluate = jax.jit(jax.value_and_grad(wavy))


def steps(result, data, count):
    """(f, g, f+, g+, d, alpha) for each of the first iterations."""
    path, alphas = np.array(result.history.x), np.array(result.history.alpha)
    for k in range(count):
        ends = [np.array(part) for x in path[k : k + 2] for part in evaluate(x, *data)]
        yield *ends, (path[k + 1] - path[k]) / alphas[k + 1], alphas[k + 1]


def test_a_preconditioner_is_the_papers_method_in_other_variables():
    checked = 0
    for seed in range(8):
        root = np.eye(6) + 0.3 * np.random.default_rng(seed).normal(size=(6, 6))
        result = solve_with(root @ root.T, seed)
        assert result.success
        expected = None
        for f, g, f_new, g_new, d, alpha in steps(result, wavy_case(seed)[1], 4):
            if abs(2 * (f - f_new) + alpha * (g + g_new) @ d) < 2e-3 * alpha * (g_new - g) @ d:
                break  # so nearly quadratic that the step may be modelled
            d, checked = np.linalg.solve(root, d), checked + 1
            assert_allclose(d, -g @ root if expected is None else expected, rtol=1e-7)
            expected = paper_reference.iterate(f, g @ root, f_new, g_new @ root, d, alpha).direction
    assert checked >= 24


@pytest.mark.parametrize("diagonal", [-1, 0, np.nan, [1, -1] * 3, [1, 0] * 3, [1, 1e-30] * 3])
def test_a_bad_preconditioner_never_gives_a_false_success(diagonal):
    for seed in range(5):
        result = solve_with(np.eye(6) * np.array(diagonal), seed)
        largest = np.abs(evaluate(result.x, *wavy_case(seed)[1])[1]).max()
        assert result.success == (largest <= 1e-8)
        assert result.success or np.ndim(diagonal)
        assert result.fun < result.history.fun[0]


@pytest.mark.parametrize("memory", [0, 3])
def test_it_is_applied_once_in_an_iteration(memory):
    method = SCG(memory=memory, preconditioner=jax.lax.erf)
    jaxpr = jax.make_jaxpr(lambda x: minimize(rosen, x, method=method))(jnp.zeros(2)).jaxpr
    assert count_primitive(jaxpr, "erf") == 1


def test_the_derivative_uses_it_too(float32):
    def total(scale):
        curvatures = scale * jnp.geomspace(1, 1e4, 50)
        result = minimize(
            lambda z: curvatures @ abs(z["z"]) ** 2 / 2 - jnp.sum(z["z"].imag),
            {"z": jnp.zeros(50, complex)},
            method=SCG(preconditioner=lambda g: {"z": g["z"] / curvatures}),
            derivative=Implicit(maxiter=2),
            gtol=1e-4,
        )
        return result.x["z"].imag.sum(), result.nit

    slope, nit = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert nit <= 3
    assert_allclose(slope, -np.sum(1 / np.geomspace(1, 1e4, 50)), rtol=1e-4)


def test_memory_is_bfgs_on_the_last_modified_pairs_under_the_modified_conditions():
    for seed in range(8):
        x0, data = wavy_case(seed)
        result = minimize(wavy, x0, data, method=SCG(memory=3), **RECORDED)
        assert result.success
        pairs = []
        for f, g, f_new, g_new, d, alpha in steps(result, data, 7):
            inverse = np.eye(6)
            if pairs:
                s, z = pairs[-1]
                inverse *= s @ z / (z @ z)
            for s, z in pairs[-3:]:
                turn = np.eye(6) - np.outer(z, s) / (s @ z)
                inverse = turn.T @ inverse @ turn + np.outer(s, s) / (s @ z)
            assert_allclose(d, -inverse @ g, rtol=1e-5)
            paper = paper_reference.iterate(f, g, f_new, g_new, d, alpha)
            assert min(paper.decrease_margin, paper.curvature_margin) >= 0
            pairs.append((alpha * d, paper.z))


def test_a_loose_search_with_memory_makes_next_to_no_probes(float32):
    seen, method = [], SCG(memory=5, rho=1e-4, sigma=0.9)
    watchers = {"stop": lambda state: state.nit > 500, "callback": seen.append}
    result = minimize(rosen, jnp.zeros(10), method=method, **watchers)
    assert result.success and len(seen) == result.nit
    assert_allclose(result.x, 1, atol=1e-3)
    assert result.nfev - result.njev < 0.2 * result.nit


@pytest.mark.slow
def test_resuming_keeps_the_memory_or_changes_the_method():
    options = {"method": SCG(memory=5), "gtol": 1e-8}
    paused, whole = (minimize(rosen, jnp.zeros(6), maxiter=n, **options) for n in (10, 25))
    resumed = minimize(rosen, paused.state, maxiter=25, **options)
    assert resumed.nfev == whole.nfev
    assert_allclose(resumed.x, whole.x, rtol=1e-8)
    assert Solver(rosen, gtol=1e-8).step(paused.state).fun < paused.fun
    changed = minimize(rosen, paused.state, method=SCG(memory=2), gtol=1e-8)
    assert changed.status == Status.CONVERGED


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"memory": -1}, "memory"),
        ({"memory": 2.5}, "memory"),
        ({"preconditioner": np.eye(2)}, "preconditioner must be"),
        ({"preconditioner": lambda g: g[:1]}, "preconditioner returned shape"),
        ({"preconditioner": lambda g, data: g}, r"called as P\(g, \*args\)"),
        ({"preconditioner": np.negative}, "preconditioner is compiled by JAX"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(rosen, [0, 0], method=SCG(**settings))
