"""Constrained minima against closed forms and SciPy, and the ways in which a solve may fail."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import scg_jax
from scg_jax import Constraint, Status, minimize

slow = pytest.mark.slow
SPHERE = Constraint(lambda x, *_: x @ x, 1, 1)


def hs71(x):
    """Hock and Schittkowski's problem 71, with the answer that IPOPT's manual gives."""
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71_START, HS71_X = np.array([1.0, 5, 5, 1]), [1, 4.74299963, 3.82114998, 1.37940829]


def digits(dtype):
    return 1e-4 if dtype == np.float32 else 1e-7


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def onto_simplex(point):
    """The projection, by sorting, and the amount that it takes off each entry."""
    falling = np.sort(point)[::-1]
    amount = np.max((np.cumsum(falling) - 1) / np.arange(1, len(point) + 1))
    return np.maximum(point - amount, 0), amount


def test_the_answer_and_the_multipliers_do_not_depend_on_units(dtype):
    def scaled(x, of_x, of_f, of_rows):
        return of_f * hs71(of_x * x)

    def rows(x, of_x, of_f, of_rows):
        return of_rows * jnp.stack([jnp.prod(of_x * x), jnp.sum((of_x * x) ** 2)])

    for seed in range(12):
        units = (10 ** np.random.default_rng(seed).uniform(-6, 6, 7) ** (seed > 0)).astype(dtype)
        of_x, of_f, of_rows = units[:4], units[4], units[5:]
        limits = Constraint(rows, of_rows * [25, 40], of_rows * [np.inf, 40])
        args, bounds = (of_x, of_f, of_rows), (1 / of_x, 5 / of_x)
        x0 = (HS71_START / of_x).astype(dtype)
        result = minimize(scaled, x0, args, bounds=bounds, constraints=limits)
        assert result.success and not result.undetermined, seed
        assert_allclose(of_x * result.x, HS71_X, rtol=digits(dtype))
        multipliers = result.multipliers[0] * of_rows / of_f
        assert_allclose(multipliers, [0.55229366, -0.16146856], rtol=50 * digits(dtype))
        assert_allclose(result.fun / of_f, 17.0140173, rtol=digits(dtype))


@pytest.mark.parametrize("n", [5, *(pytest.param(n, marks=slow) for n in (60, 3000, 30_000))])
def test_a_projection_onto_the_simplex(n, dtype):
    budget = Constraint(lambda x, _: jnp.sum(x), 1, 1)
    for seed in range(10):
        point = np.random.default_rng(seed).normal(size=n).astype(dtype)
        x, amount = onto_simplex(point.astype(float))
        x0 = np.zeros(n, dtype) if seed % 2 else point
        result = minimize(distance, x0, point, bounds=(0, None), constraints=budget)
        assert result.success and np.all((result.x == 0) == (x == 0)), seed
        assert_allclose(result.x, x, atol=digits(dtype))
        assert_allclose(result.multipliers[0], -amount, rtol=10 * digits(dtype))
        assert_allclose(result.jac, result.x - point, atol=1e-6)
        assert result.violation <= digits(dtype) / 10


@slow
def test_random_programs_with_ranges_and_dependent_rows_match_scipy(dtype):
    def cost(x, root, centre, matrix):
        return jnp.sum((root @ (x - centre)) ** 2) / 2

    for seed in range(20):
        rng = np.random.default_rng(seed)
        root, centre, matrix = (
            rng.normal(size=(8, 6)),
            3 * rng.normal(size=6),
            rng.normal(size=(5, 6)),
        )
        values = matrix @ rng.normal(size=6)
        lower, upper = values - [0, 0, 1, np.inf, 1], values + [0, 0, 1, 1, np.inf]  # noqa: RUF005
        expected = scipy.optimize.minimize(
            lambda x, root=root, centre=centre: np.sum((root @ (x - centre)) ** 2) / 2,
            np.zeros(6),
            jac=lambda x, root=root, centre=centre: root.T @ root @ (x - centre),
            constraints=[
                scipy.optimize.LinearConstraint(matrix[part], lower[part], upper[part])
                for part in (slice(2), slice(2, 5))
            ],
            method="SLSQP",
            tol=1e-14,
        )
        mix = np.vstack([np.eye(5), [[2, 1, 0, 0, 0], [0, 0, 3, 0, 0]]])
        lower, upper = (np.r_[side, 2 * side[0] + side[1], 3 * side[2]] for side in (lower, upper))
        args = tuple(array.astype(dtype) for array in (root, centre, mix @ matrix))
        rows = Constraint(lambda x, root, centre, matrix: matrix @ x, lower, upper)
        result = minimize(cost, jnp.zeros(6), args, constraints=rows)
        assert result.success, seed
        assert_allclose(result.x, expected.x, atol=10 * digits(dtype))
        pulled = result.multipliers[0] @ args[2]
        assert_allclose(pulled, result.jac, atol=30 * digits(dtype) * np.abs(result.jac).max())


@pytest.mark.parametrize("n", [4, pytest.param(2000, marks=slow)])
def test_a_maximum_or_a_saddle_on_the_constraint_is_left(n, dtype):
    """Every eigenvector meets the first-order conditions, and 0 has no gradient at all."""
    values = np.r_[-1, np.linspace(1, 3, n - 1)].astype(dtype)
    for x0 in (np.eye(n)[-1], np.eye(n)[1], np.zeros(n)):
        result = minimize(lambda x, d: x @ (d * x), x0.astype(dtype), values, constraints=SPHERE)
        assert result.success
        assert_allclose([result.fun, result.multipliers[0]], -1, rtol=10 * digits(dtype))


@slow
@pytest.mark.parametrize("size", [1, 1e-3])
def test_the_least_eigenvalue_though_f_pulls_x_to_the_centre_of_the_sphere(size, dtype):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x0 = size * rng.normal(size=1000).astype(dtype)
        eigenvalues = np.r_[1, rng.uniform(2, 50, 999)].astype(dtype)
        result = minimize(lambda x, d: d @ x**2, x0, eigenvalues, constraints=SPHERE)
        assert result.success, seed
        assert_allclose([result.fun, result.multipliers[0], abs(result.x[0])], 1, digits(dtype))


@slow
def test_pytrees_in_and_out():
    def outputs(x):
        return {"sum": x["a"].sum() + x["b"], "parts": (x["a"], None)}

    def cost(x):
        return distance(x["a"], jnp.array([[3.0, 0.0]])) + x["b"] ** 2 / 2, x["b"]

    limits = [
        Constraint(outputs, {"sum": 0, "parts": None}, {"sum": 0, "parts": ([[1, np.inf]], None)}),
        Constraint(lambda x: x["b"], upper=5),
        Constraint(lambda x: []),
    ]
    result = minimize(cost, {"a": jnp.ones((1, 2)), "b": 0.0}, has_aux=True, constraints=limits)
    assert result.success and result.aux == result.x["b"]
    assert_allclose([*result.x["a"][0], result.x["b"]], [1, -0.5, -0.5])
    first, second, third = result.multipliers
    assert_allclose([first["sum"], *first["parts"][0][0], second], [-0.5, -1.5, 0, 0])
    assert first["parts"][1] is None and third == []
    assert "violation" in repr(result)


@slow
@pytest.mark.parametrize(
    "form",
    [
        scipy.optimize.LinearConstraint([[1, 1, 1]], -np.inf, 0),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, 1, 1]]), 0, 0),
        scipy.optimize.NonlinearConstraint(lambda x: [x.sum()], -1, 0),
        {"type": "ineq", "fun": lambda x, sign: sign * x.sum(), "args": (-1,)},
    ],
)
def test_scipys_forms(form):
    result = minimize(distance, jnp.ones(3), jnp.arange(3.0), constraints=form)
    assert_allclose(result.x, [-1, 0, 1], atol=1e-10)
    assert_allclose(np.abs(result.multipliers[0]), [1])


@slow
def test_linear_programs_whose_rows_vanish_at_the_answer(dtype):
    """A row x_i >= 0 has no size of its own there."""
    rows = Constraint(lambda x, _, matrix: (matrix @ x, x), (None, 0), (1, None))
    for seed in range(30):
        rng = np.random.default_rng(seed)
        cost, matrix = rng.normal(size=8).astype(dtype), rng.uniform(0.1, 1, (5, 8)).astype(dtype)
        expected = scipy.optimize.linprog(cost, matrix, np.ones(5))
        result = minimize(lambda x, c, _: c @ x, jnp.zeros(8), (cost, matrix), constraints=rows)
        assert result.success, seed
        assert_allclose(result.x, expected.x, atol=digits(dtype))
        assert_allclose(
            result.multipliers[0][0], expected.ineqlin.marginals, atol=20 * digits(dtype)
        )


@slow
def test_an_offset_in_x_costs_only_its_own_rounding(float32):
    def solve(offset, upper):
        rows = Constraint(lambda x, c: (jnp.sum((x - c) ** 2), x[1] - x[0]), (None, 0), (1, upper))
        fun = lambda x, c: distance(x - c, jnp.array([3.0, 4]))  # noqa: E731
        return minimize(fun, jnp.full(2, offset), offset, constraints=rows)

    for offset in (1e2, 1e3, 1e4, 1e5):
        result = solve(offset, 9.0)
        assert result.success
        assert_allclose(result.x - offset, [0.6, 0.8], atol=4 * np.spacing(np.float32(offset)))
        apart = Constraint(lambda x, _: jnp.full(2, x[1] - x[0]), [1, -np.inf], [np.inf, 0])
        assert not minimize(distance, jnp.full(2, offset), offset, constraints=apart).success


def test_constraints_that_cannot_be_met(dtype):
    def discs(x, apart):
        return {"left": jnp.sum(x**2), "right": jnp.array([0.0, jnp.sum((x - apart) ** 2)])}

    for apart in (2.0, 1.42, 30.0):
        limits = Constraint(discs, upper=1)
        result = minimize(lambda x, _: x[0], jnp.array([3.0, -2]), apart, constraints=limits)
        assert result.status == Status.INFEASIBLE and not result.success
        assert result.njev + result.nhev < 600
        assert_allclose(result.x, apart / 2, rtol=0.01)
        found = discs(result.x, apart)
        assert_allclose(result.violation, max(found["left"], found["right"][1]) - 1, rtol=1e-4)


@slow
def test_the_message_names_the_worst():
    rows = [
        SPHERE,
        Constraint(
            lambda x: {"a": x[0], "b": jnp.outer(x, x)}, upper={"a": -2, "b": [[9, -5], [9, 9]]}
        ),
    ]
    result = minimize(jnp.sum, jnp.ones(2), bounds=(0, 1), constraints=rows)
    assert "entry ['b'][0, 1] of constraints[1], which misses its limit by 5" in result.message


@slow
@pytest.mark.parametrize(
    ("limit", "bounds", "x", "violation"),
    [
        (Constraint(jnp.sum, 3, 3), (0, 1), [1, 1], 1),
        (Constraint(lambda x: x @ x, upper=-1), None, [0, 0], 1),
    ],
)
def test_the_least_violation(limit, bounds, x, violation, dtype):
    result = minimize(
        lambda x: x[0] + x[1] ** 2, jnp.full(2, 0.5), bounds=bounds, constraints=limit
    )
    assert result.status == Status.INFEASIBLE
    assert_allclose([*result.x, result.violation], [*x, violation], atol=1e-2)


@slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -jnp.sum(jnp.exp(3 * x)),
        lambda x: -jnp.sum(x**5),
        lambda x: jnp.sum(jnp.log(1.05 - x)),
    ],
)
def test_an_objective_that_is_unbounded_only_outside(fun, dtype):
    result = minimize(fun, jnp.array([0.3, 0.6]), constraints=Constraint(lambda x: x, -1, 1))
    assert result.success
    assert_allclose(result.x, 1, rtol=digits(dtype))


@slow
def test_an_objective_that_is_unbounded_inside(dtype):
    result = minimize(lambda x: -x[0], jnp.zeros(2), constraints=Constraint(lambda x: x[1], 1, 1))
    assert result.status == Status.UNBOUNDED


@slow
def test_a_norm_may_start_at_zero_and_a_nan_is_reported():
    ball = Constraint(lambda x, _: jnp.linalg.norm(x), upper=1)
    result = minimize(distance, jnp.zeros(2), jnp.array([3.0, 4]), constraints=ball)
    assert_allclose([*result.x, result.multipliers[0]], [0.6, 0.8, -4])
    result = minimize(
        distance, jnp.zeros(2), 1.0, constraints=Constraint(lambda x, _: jnp.sqrt(x - 1), 0)
    )
    assert result.status == Status.NONFINITE


@slow
@pytest.mark.parametrize("method", ["scg", "scgmmwls", "prp+", scg_jax.SCG(memory=5)])
@pytest.mark.parametrize("gtol", [1e-2, 1e-5])
def test_a_gtol_is_for_the_lagrangian_at_a_feasible_point(method, gtol):
    centre = np.array([3.0, 4, 12])
    result = minimize(distance, jnp.ones(3), centre, constraints=SPHERE, gtol=gtol, method=method)
    assert result.success and result.violation < (1e-7 if method == "scgmmwls" else 1e-10)
    assert np.abs(result.jac - 2 * result.multipliers[0] * result.x).max() <= gtol


@slow
def test_many_rows(dtype):
    """Each of 20,000 points goes to the nearest on the unit circle."""
    points = np.random.default_rng(0).normal(size=(20_000, 2)).astype(dtype)
    points += 0.3 * np.sign(points)
    circles = Constraint(lambda x, _: jnp.sum(x**2, axis=1), 1, 1)
    result = minimize(distance, points, points, constraints=circles)
    lengths = np.linalg.norm(points, axis=1)
    assert result.success
    assert_allclose(result.x, points / lengths[:, None], atol=10 * digits(dtype))
    assert_allclose(result.multipliers[0], (1 - lengths) / 2, atol=100 * digits(dtype))


@pytest.mark.parametrize(
    ("constraints", "error", "text"),
    [
        (jnp.sum, TypeError, r"Write Constraint\(fun"),
        ([SPHERE, 3], TypeError, r"constraints\[1\] is 3"),
        (Constraint(1, 0), TypeError, "fun must be a function"),
        (Constraint(jnp.sum, 1, 0), ValueError, "lower <= upper"),
        (Constraint(jnp.sum, np.nan), ValueError, "no NaN"),
        (
            Constraint(jnp.sin, np.zeros(3)),
            ValueError,
            r"lower .* shape \(3,\), and the output \(2,\)",
        ),
        (Constraint(jnp.sin, upper="1"), ValueError, "upper must be None, a real number"),
        (Constraint(lambda x: x > 0, 1), TypeError, "real floating-point"),
        (Constraint(lambda x, y: x, 1), TypeError, r"constraints\[0\] is called as fun\(x, \*args"),
        (Constraint(lambda x: None, 1), TypeError, "returned None"),
        (Constraint(lambda x: np.asarray(x), 1), TypeError, "A constraint is compiled by JAX"),
        ({"type": "less", "fun": jnp.sum}, ValueError, '"eq" or "ineq"'),
        (scipy.optimize.LinearConstraint([[1, 1, 1]], 0), ValueError, "3 columns"),
        (
            scipy.optimize.LinearConstraint([[1, 1]], 0, keep_feasible=True),
            ValueError,
            "keep_feasible",
        ),
    ],
)
def test_bad_constraints_are_named(constraints, error, text):
    with pytest.raises(error, match=text):
        minimize(jnp.sum, jnp.ones(2), constraints=constraints)


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match="as_optax takes no constraints"):
        scg_jax.as_optax(constraints=SPHERE)
    with pytest.raises(TypeError, match="KKT"):
        minimize(jnp.sum, jnp.ones(2), constraints=SPHERE, derivative=scg_jax.Implicit(solve=min))
