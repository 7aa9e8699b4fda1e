"""However many arrays x has, the solver sees one vector for each dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, least_squares
from jax.extend.core import subjaxprs
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from scg_jax import load, minimize, multistart, save

RNG = np.random.default_rng(0)
MATRIX, TARGETS = RNG.normal(size=(30, 9)), RNG.normal(size=30)
TREE = {"a": np.zeros((2, 2)), "b": np.zeros(()), "c": np.zeros(0), "d": np.zeros(4)}


def misfit(x):
    return least_squares(ravel_pytree(x)[0], MATRIX, TARGETS)


def test_the_solvers_program_does_not_grow_with_the_leaves():
    def operations(jaxpr):
        return len(jaxpr.eqns) + sum(map(operations, subjaxprs(jaxpr)))

    def size(count):
        tree = list(np.ones((count, 200 // count)))
        program = jax.make_jaxpr(lambda x: minimize(lambda x: x[0] @ x[0], x).fun)(tree)
        return operations(program.jaxpr)

    assert size(100) - size(2) < 20 * 100  # each leaf once cost some 3,000


def test_a_hundred_leaves_take_the_path_of_one_array():
    weights = np.geomspace(1, 100, 400)

    def fun(x):
        return weights @ jnp.cosh(ravel_pytree(x)[0] - 1)

    start = np.random.default_rng(0).normal(size=400)
    whole, parts = (minimize(fun, x0, gtol=1e-8) for x0 in (start, list(start.reshape(100, 2, 2))))
    assert parts.success and (parts.nit, parts.nfev) == (whole.nit, whole.nfev)
    assert [leaf.shape for leaf in parts.x] == [leaf.shape for leaf in parts.jac] == [(2, 2)] * 100
    assert_allclose(parts.x, 1, atol=1e-8)


def test_bounds_masks_and_the_history_belong_to_their_own_leaves():
    lower = {"a": np.array([0.0, -np.inf]), "b": None, "c": 0, "d": -0.05}
    fixed = {"a": False, "b": True, "c": False, "d": np.array([False, True, False, False])}
    result = minimize(misfit, TREE, bounds=(lower, None), fixed=fixed, history="x", maxiter=99)
    free, limits = [0, 1, 2, 3, 5, 7, 8], [0, -np.inf] * 2 + [-0.05] * 3
    expected = np.zeros(9)
    expected[free] = lsq_linear(MATRIX[:, free], TARGETS, (limits, np.inf), method="bvls").x
    assert result.success and (expected[free] == limits).any()
    assert_allclose(ravel_pytree(result.x)[0], expected, atol=1e-10)
    for name, path in result.history.x.items():
        assert_array_equal(
            path if name == "b" else path[result.nit], result.x[name]
        )  # "b" is fixed


def test_hess_inv_and_a_file_keep_the_order_of_x_when_dtypes_alternate(tmp_path):
    x0 = [np.zeros(2), np.zeros(1, complex), np.zeros(1), np.zeros(2, complex)]

    def as_real(x):
        parts = [[v.real, v.imag] if np.iscomplexobj(v) else [v] for v in x]
        return jnp.concatenate([part for pair in parts for part in pair])

    def fun(x):
        return least_squares(as_real(x), MATRIX, TARGETS)

    result, inverse = minimize(fun, x0, hess_inv=True), np.linalg.inv(2 * MATRIX.T @ MATRIX)
    save(tmp_path / "fit", result)
    for found in (result, load(tmp_path / "fit")):
        assert_allclose(as_real(found.x), np.linalg.lstsq(MATRIX, TARGETS)[0], atol=1e-10)
        assert_allclose(found.hess_inv, inverse, atol=1e-12)
        assert_allclose(as_real(found.standard_errors()), np.diag(inverse) ** 0.5)
    resumed = minimize(fun, load(tmp_path / "fit").state)
    assert resumed.success
    assert_allclose(as_real(resumed.x), as_real(result.x), atol=1e-10)


def test_a_batch_keeps_its_axis():
    starts = jax.tree.map(lambda leaf: np.stack([leaf, leaf + 1, leaf - 1]), TREE)
    batch = multistart(misfit, starts, gtol=1e-6, **LEAN)
    assert jax.tree.map(np.shape, batch.x) == jax.tree.map(np.shape, starts)
    for x in (batch[2].x, batch.minima()[0].x):
        assert_allclose(ravel_pytree(x)[0], np.linalg.lstsq(MATRIX, TARGETS)[0], atol=1e-6)


@pytest.mark.parametrize(("size", "arrays"), [(1000, [1005]), (100_000, [100_000, 5])])
def test_only_a_large_leaf_stays_apart(size, arrays):
    def solve(x0):
        return minimize(lambda x: sum(map(jnp.vdot, x, x)), x0, **LEAN)

    shapes = jax.eval_shape(solve, [np.ones(size), np.ones(2), np.ones(3)])
    assert {leaf.size for leaf in jax.tree.leaves(shapes) if leaf.dtype == float} == {1, *arrays}
    assert [leaf.shape for leaf in shapes.x] == [(size,), (2,), (3,)]


def test_results_are_taken_apart_in_their_own_dtype_and_on_their_own_device():
    device = jax.devices()[1]
    result = minimize(misfit, jax.device_put(TREE, device), gtol=1e-6, **LEAN)
    with jax.enable_x64(False), jax.transfer_guard("disallow"):
        leaves = jax.tree.leaves(result.x)
    assert all(leaf.dtype == np.float64 and leaf.devices() == {device} for leaf in leaves)
    assert_allclose(jax.jit(lambda: result.jac["d"])(), result.jac["d"])


def test_a_loaded_batch_with_a_fixed_leaf_stays_finished(tmp_path):
    starts = jax.tree.map(lambda leaf: np.stack([leaf + 1, leaf - 1]), TREE)
    options = LEAN | {"gtol": 1e-6, "fixed": dict.fromkeys(TREE, False) | {"a": [[True, False]]}}
    batch = multistart(misfit, starts, **options)
    save(tmp_path / "batch", batch)
    again = multistart(misfit, load(tmp_path / "batch").state, **options)
    assert again.success.all()
    assert_array_equal(again.nfev, batch.nfev)
    assert_array_equal(again.x["a"][:, :, 0], starts["a"][:, :, 0])
