"""A result does not depend on what the caller does to a NumPy array after the call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import LEAN
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import Solver, as_optax, minimize, multistart, scipy_method

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(40_000, 4)) / 200  # large enough for a program to outlast its call
GRAM, TARGET = MATRIX.T @ MATRIX, np.arange(1.0, 5)
BEST = np.linalg.solve(GRAM, TARGET)
OPTIONS = LEAN | {"gtol": 1e-9}
slow = pytest.mark.slow


def aligned(values):
    """On a CPU, JAX reads such an array in place."""
    room = np.empty(values.nbytes + 64, np.uint8)
    array = room[-room.ctypes.data % 64 :][: values.nbytes].view(values.dtype).reshape(values.shape)
    array[...] = values
    return array


def loss(x, matrix, target=TARGET):
    return jnp.sum((matrix @ x) ** 2) / 2 - target @ x


def after_spoiling(call, *originals):
    """What the call returned, once its arrays are overwritten. Only a repeated call is quick."""
    for _ in range(3):
        arrays = list(map(aligned, originals))
        found = call(*arrays)
        for array in arrays:
            array.fill(7)
        yield found


def sharded_zeros():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("x",))
    return jax.device_put(np.zeros(4), jax.NamedSharding(mesh, jax.P("x")))


def solve(matrix, x0=None):
    return minimize(loss, np.zeros(4) if x0 is None else x0, (matrix,), hess_inv=True, **OPTIONS)


def solve_two(fun, *args, **options):
    return multistart(fun, np.zeros((2, 4)), args, hess_inv=True, **OPTIONS | options)


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(lambda both: solve(both[0]), id="plain", marks=slow),
        pytest.param(lambda both: solve(both[0], sharded_zeros()), id="sharded", marks=slow),
        pytest.param(jax.vmap(solve), id="vmap", marks=slow),
        pytest.param(lambda both: solve_two(lambda x: loss(x, both[0])), id="closure"),
        pytest.param(lambda both: solve_two(loss, batched_args=both), id="batched", marks=slow),
    ],
)
def test_a_solve_and_its_hess_inv_are_of_the_data_as_passed(call):
    for result in after_spoiling(call, np.stack([MATRIX, MATRIX])):
        assert_allclose(np.asarray(result.x) - BEST, 0, atol=1e-7)
        assert_allclose(np.asarray(result.hess_inv) - np.linalg.inv(GRAM), 0, atol=1e-9)


@slow
def test_so_is_a_backward_pass_that_is_taken_later():
    def pull_back(top, bottom):
        def best(target, top):
            fun = lambda x: loss(x, top, target) + loss(x, bottom, 0 * target)  # noqa: E731
            return minimize(fun, np.zeros(4), **OPTIONS).x

        return jax.vjp(best, TARGET, top)[1]

    for pull in after_spoiling(pull_back, *np.split(MATRIX, 2)):
        assert_allclose(pull(TARGET)[0], BEST, rtol=1e-6)


@slow
def test_so_are_a_solver_s_states():
    def first_step(matrix, x0, upper):
        solver = Solver(loss, bounds=(None, upper), **OPTIONS)
        upper.fill(-1)
        return solver.step(solver.init(x0, (matrix,)), (matrix,))

    for state in after_spoiling(first_step, MATRIX, np.zeros(4), np.full(4, 9.0)):
        assert_allclose(state.x / state.x[0], TARGET)
        assert_allclose(state.jac, GRAM @ state.x - TARGET, atol=1e-12)


@slow
def test_so_is_an_update_of_optax():
    def update(matrix, x, grad):
        keywords = {"value": 0.0, "grad": grad, "value_fn": loss, "matrix": matrix}
        return optimiser.update(grad, optimiser.init(x), x, **keywords)

    optimiser = as_optax(**OPTIONS)
    for step, state in after_spoiling(update, MATRIX, np.zeros(4), -TARGET):
        assert_allclose(step / step[0], TARGET)
        assert_allclose(state.grad, GRAM @ step - TARGET, atol=1e-12)


def test_so_are_the_fixed_leaves_of_x_and_of_a_resumed_state():
    def fit(x0):
        fun, fixed = lambda x: loss(x["free"], x["data"]), {"free": False, "data": True}
        return minimize(fun, x0, fixed=fixed, **OPTIONS)

    def resume(matrix):
        def own(leaf):
            return matrix if leaf.shape == matrix.shape else leaf

        return fit(jax.tree.map(own, jax.device_get(result.state)))

    for call in (lambda matrix: fit({"free": np.zeros(4), "data": matrix}), resume):
        for result in after_spoiling(call, MATRIX):
            assert_array_equal(result.x["data"], MATRIX)


@pytest.mark.parametrize("closes_over", [False, True])
def test_so_is_scipy_s_lazy_hess_inv(closes_over):
    def fit(matrix):
        fun, args = (lambda x: loss(x, matrix), ()) if closes_over else (loss, (matrix,))
        return scipy.optimize.minimize(fun, np.zeros(4), args, scipy_method, options=OPTIONS)

    for result in after_spoiling(fit, MATRIX):
        assert_allclose(result.hess_inv.todense(), np.linalg.inv(GRAM), atol=1e-7)
