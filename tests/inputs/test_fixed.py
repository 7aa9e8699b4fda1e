"""`fixed=`, beside the same problem written without those variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import least_squares, no_compiling
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import SCG, Solver, Status, load, minimize, multistart, save

QUICK = {"gtol": 1e-9, "method": "prp+"}  # which compiles soonest
RNG = np.random.default_rng(0)
DATA = MATRIX, TARGETS = RNG.normal(size=(12, 4)), RNG.normal(size=12)
X0, MASK = np.array([1.0, 2.0, 3.0, 4.0]), np.array([False, True, False, True])


def expected(x0, mask, matrix=MATRIX, targets=TARGETS):
    x = np.array(x0)
    x[~mask] = np.linalg.lstsq(matrix[:, ~mask], targets - matrix[:, mask] @ x[mask])[0]
    return x


def test_any_mask_holds_its_entries_exactly_with_one_program():
    minimize(least_squares, X0, DATA, fixed=MASK)
    for number in range(1, 15):
        mask, x0 = (number >> np.arange(4)) % 2 == 1, X0 * 10.0 ** (number % 5)
        with no_compiling():
            result = minimize(least_squares, x0, DATA, fixed=mask)
        assert result.success and "undetermined" not in result.message
        assert_array_equal(result.x[mask], x0[mask])
        assert_array_equal(result.jac[mask], 0)
        assert_allclose(result.x, expected(x0, mask), rtol=1e-9)


def test_a_frozen_leaf_is_not_copied_and_needs_no_gradient():
    x0 = {"big": jnp.zeros(100_000), "small": jnp.ones(2)}

    def fun(x):
        return jnp.sum(jnp.sqrt(x["big"])) + jnp.sum((x["small"] - 2) ** 2)

    result = minimize(fun, x0, fixed={"big": True, "small": False}, **QUICK)
    assert result.success
    assert result.x["big"] is x0["big"]
    assert sum(leaf.size for leaf in jax.tree.leaves(result)) < 100_200
    assert_array_equal(result.jac["big"], 0)
    assert_allclose(result.x["small"], 2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 1100])
def test_complex_entries(n):
    rng = np.random.default_rng(n)
    target, mask = rng.normal(size=n) + 1j * rng.normal(size=n), np.arange(n) % 2 == 0
    x0 = np.full(n, 1 + 2j)
    result = minimize(lambda z: jnp.sum(jnp.cosh(abs(z - target) ** 2 / 20 + 1)), x0, fixed=mask)
    assert result.success and "undetermined" not in result.message
    assert_allclose(result.x, np.where(mask, x0, target), atol=1e-6)


@pytest.mark.slow
def test_a_given_gradient_and_preconditioner_cannot_move_them():
    inverse = np.linalg.inv(MATRIX.T @ MATRIX)
    options = {
        "jac": jax.grad(least_squares),
        "method": SCG(memory=2, preconditioner=lambda g, *_: inverse @ g),
        "stop": lambda state: state.x[1] != 2,
    }
    result = minimize(least_squares, X0, DATA, fixed=MASK, history="x", maxiter=50, **options)
    assert result.success
    assert_allclose(result.x, expected(X0, MASK), rtol=1e-8)
    assert_array_equal(result.history.x[: result.nit + 1, 3], 4)


@pytest.mark.slow
def test_each_start_of_a_batch_holds_its_own_values_and_may_have_its_own_mask():
    starts, masks = RNG.normal(size=(4, 4)), np.eye(4, dtype=bool)
    for fixed in (MASK, masks):
        batch = multistart(least_squares, starts, DATA, fixed=fixed, **QUICK)
        rows = zip(starts, np.broadcast_to(fixed, (4, 4)), strict=True)
        assert_allclose(batch.x, [expected(*row) for row in rows], atol=1e-8)
    assert len(batch.minima()) == 4


def test_derivatives_follow_the_fixed_values_under_a_traced_mask():
    def solution(x0, shift, mask):
        def fun(x):
            return least_squares(x["a"], MATRIX, TARGETS + x["shift"])

        x = minimize(fun, {"a": x0, "shift": shift}, fixed={"a": mask, "shift": True}, **QUICK).x
        return jnp.r_[x["a"], x["shift"]]

    in_x0, in_shift = jax.jit(jax.jacrev(solution, (0, 1)))(X0, 0.5, MASK)
    columns = [expected(unit, MASK, targets=0) for unit in np.eye(4)]
    assert_allclose(in_x0, np.r_[np.transpose(columns), np.zeros((1, 4))], atol=1e-9)
    assert_allclose(in_shift, np.r_[expected(0 * X0, MASK, targets=np.ones(12)), 1], atol=1e-9)


def test_a_resumed_solve_fixes_what_its_own_call_says():
    whole = minimize(least_squares, X0, DATA, fixed=MASK, **QUICK)
    part = minimize(least_squares, X0, DATA, fixed=MASK, maxiter=1, **QUICK)
    same = minimize(least_squares, part.state, DATA, fixed=MASK, **QUICK)
    assert (same.nit, same.nfev) == (whole.nit, whole.nfev)
    other = minimize(least_squares, whole.state, DATA, fixed=~MASK, **QUICK)
    assert_allclose(other.x, expected(whole.x, ~MASK), atol=1e-8)
    released = minimize(least_squares, whole.state, DATA, **QUICK)
    assert_allclose(released.x, np.linalg.lstsq(*DATA)[0], atol=1e-8)
    assert released.nit > whole.nit


@pytest.mark.slow
def test_a_solver_steps_with_them():
    solver = Solver(least_squares, fixed=MASK, **QUICK)
    state = solver.init(X0, DATA)
    while state.status == Status.RUNNING:
        state = solver.step(state, DATA)
    assert_allclose(state.x, expected(X0, MASK), atol=1e-8)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        (True, "holds every variable"),
        ({"a": [0, 1], "b": False}, "booleans like x0"),
        ({"a": True}, "booleans like x0"),
        ("a", "booleans like x0"),
        ({"a": [True, False, True], "b": False}, r"shape \(3,\) for x0\['a'\], which has shape"),
    ],
)
def test_bad_masks_are_refused(fixed, message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: x["b"] ** 2, {"a": np.zeros(2), "b": 1.0}, fixed=fixed)


@pytest.mark.slow
@pytest.mark.parametrize("through_a_file", [False, True])
def test_a_history_that_begins_on_resuming_has_no_rows_for_a_fixed_leaf(through_a_file, tmp_path):
    def solve(x0, **options):
        def fun(x):
            return jnp.sum(jnp.cosh(x["free"] * jnp.arange(1, 4) - x["held"].sum()))

        return minimize(fun, x0, fixed={"free": False, "held": True}, method="prp+", **options)

    def reloaded(result):
        save(tmp_path / "result", result)
        return load(tmp_path / "result")

    start = {"free": np.zeros(3), "held": np.array([0.5, 1.5])}
    part = solve(start, maxiter=2)
    resumed = solve((reloaded(part) if through_a_file else part).state, history="x", maxiter=5)
    for result in (resumed, reloaded(resumed)):
        np.testing.assert_array_equal(result.history.x["held"], start["held"], strict=True)
        np.testing.assert_array_equal(
            result.history.x["free"][2::3], [part.x["free"], resumed.x["free"]]
        )
    if not through_a_file:  # which keeps to its path
        np.testing.assert_allclose(resumed.x["free"], solve(start, maxiter=5).x["free"], rtol=1e-12)
