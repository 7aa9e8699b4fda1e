"""Whatever `jax.grad` can differentiate is replayed as JAX computes it."""

import jax
import numpy as np
import pytest
from comparison import as_scalar, by_jax, by_replay, traced_at_x
from helpers import no_compiling
from numpy.testing import assert_allclose
from programs import ARRAYS, MODULES, TRANSFORMED, X, functions_of, upgraded

from scg_jax._tracing import graph, runners

RULES = ("weak number into a rule", "backward rule that closes over a value")
SLOW_TO_COMPILE = ("odeint", "vmap of odeint", "hessian", "gmres", "bicgstab", "cg", "vmap of cg")
SLOW_TO_COMPILE += ("BCSR", "sparsify", "jet")
COMPILED = [name for name in TRANSFORMED if name not in SLOW_TO_COMPILE]
# JAX's own second derivative would run a forward rule's code, or a rule after its trace has ended.
BY_DIFFERENCES = ("custom_gradient", "custom_vjp with optimize_remat", *RULES)
BY_DIFFERENCES += ("rule that closes over a value",)


def assert_replayed(name):
    fun = as_scalar(TRANSFORMED[name])
    (*found, product), (*expected, true_product) = by_replay(fun), by_jax(fun)
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)
    if true_product is None:
        assert product is None
    elif product is not None or name not in BY_DIFFERENCES:
        assert_allclose(product, true_product, rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("vmap of while", *RULES) else pytest.mark.slow)
        for name in COMPILED
    ],
)
def test_a_replay_has_jaxs_value_gradient_and_product(name):
    assert_replayed(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["custom_jvp", "custom_vjp", "checkpoint with names", *RULES])
def test_so_it_has_with_the_defaults_that_jax_has_announced(name):
    with upgraded():
        assert_replayed(name)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*MODULES, "others"])
def test_jaxs_own_functions_can_be_replayed(family):
    """They are only traced, as compiling them takes a quarter of an hour."""
    others = ARRAYS | {name: TRANSFORMED[name] for name in SLOW_TO_COMPILE}
    functions, count = functions_of(*MODULES[family]) if family in MODULES else others, 0
    for name, function in functions.items():
        try:
            with jax.numpy_rank_promotion("allow"):
                expected = jax.eval_shape(function, X)
        except Exception:  # it takes other arguments
            continue
        with jax.numpy_rank_promotion("allow"):
            found = jax.eval_shape(traced_at_x(function).__call__, X)
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
        assert all((a.shape, a.dtype) == (b.shape, b.dtype) for a, b in pairs), name
        count += 1
    assert count > 0.6 * len(functions)


@pytest.mark.parametrize("fault", ["an error", "another type"])
def test_a_loop_that_cannot_be_rebuilt_is_compiled_as_jit_would(fault, monkeypatch):
    def faulty(*inputs, apply_scan=graph.apply_scan):
        if fault == "an error":
            raise TypeError("a kind of loop that is not known")
        return [output.astype("float32") for output in apply_scan(*inputs)]

    def fun_of(weight):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, y: weight * y**2, x).sum()

    monkeypatch.setattr(graph, "apply_scan", faulty)
    monkeypatch.setattr(runners, "_rehearsed", {})
    for weight in (2.0, 3.0):
        value, gradient, _ = by_replay(fun_of(weight))
        assert_allclose(value, weight**3 * np.sum(X**4), rtol=1e-12)
        assert_allclose(gradient, 4 * weight**3 * X**3, rtol=1e-12)
    with no_compiling():
        by_replay(fun_of(3.0))


def test_numbers_in_a_batched_loop_are_data():
    def shrunk(factor):
        return jax.vmap(lambda y: jax.lax.while_loop(lambda y: y > 0.2, lambda y: factor * y, y))

    structure, second = jax.tree.structure(traced_at_x(shrunk(0.5))), traced_at_x(shrunk(0.3))
    assert structure == jax.tree.structure(second)
    assert_allclose(structure.unflatten(jax.tree.leaves(second))(X), [0.09, 0.072, 0.165, 0.15])
