"""The test functions agree with values computed apart from them, and with their own minima."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

from scg_jax import problems

CHECKS = json.loads((ROOT / "tests/data/andrei_check_values.json").read_text())
CASES = {(name, CHECKS["n"]): values for name, values in CHECKS["values"].items()}
CASES |= {(name, values["n"]): values for name, values in CHECKS["extra"].items()}


def points_of(problem):
    x0 = np.asarray(problem.x0)
    x1 = x0 + 0.1 * np.sin(np.arange(1, problem.n + 1))
    return np.stack([x0, x1, x0 if problem.minimizer is None else problem.minimizer])


@pytest.fixture(scope="module")
def evaluated():
    """Each case's values and gradients at x0, x1 and the minimiser, from one compilation."""
    chosen = [problems.get(*case) for case in CASES]

    def evaluate(points):
        return [jax.value_and_grad(p.fun)(x) for p, x in zip(chosen, points, strict=True)]

    compiled = jax.jit(evaluate, compiler_options={"xla_backend_optimization_level": 0})
    outputs = [jax.device_get(compiled(xs)) for xs in zip(*map(points_of, chosen), strict=True)]
    return dict(zip(CASES, zip(*outputs, strict=True), strict=True))


def test_names():
    assert problems.names() == sorted(CHECKS["values"])
    assert len(problems.names()) == 97
    assert problems.names(n=24) == problems.names()
    left_out = set(problems.names()) - set(problems.names(n=100))
    assert left_out == {f"dixmaan{letter}" for letter in "abcdefghijkl"}


def test_values_and_gradients(evaluated):
    for case, expected in CASES.items():
        (f_x0, _), (f_x1, gradient), _ = evaluated[case]
        np.testing.assert_allclose(
            [f_x0, f_x1, np.linalg.norm(gradient)],
            [expected["f_x0"], expected["f_x1"], expected["grad_norm_x1"]],
            rtol=1e-10,
            err_msg=str(case),
        )


def test_minimizers_are_stationary_and_give_the_minimum(evaluated):
    known = [p for case in CASES if (p := problems.get(*case)).minimizer is not None]
    assert len(known) > 75
    for problem in known:
        value, gradient = evaluated[problem.name, problem.n][2]
        assert value == pytest.approx(problem.minimum, rel=1e-13, abs=1e-20), problem.name
        assert np.abs(gradient).max() < 1e-9, problem.name


def test_minima_that_come_without_a_minimizer():
    n = 6
    points = {"curly20": np.r_[np.zeros(n - 1), 3.1635269198]}
    for name, angle in {"cosine": np.pi, "sine": 1.5 * np.pi}.items():
        points[name] = np.full(n, np.roots([1, -0.5, -angle]).max())
    first = np.roots([1, 1, -1 - 1.5 * np.pi]).max()
    points["eg2"] = np.r_[np.full(n - 1, first), np.sqrt(1.5 * np.pi)]
    for name, x in points.items():
        problem = problems.get(name, n)
        assert jax.jit(problem.fun)(x) == pytest.approx(problem.minimum, rel=1e-13), name


def test_the_smallest_size_traces_in_float32_even_with_x64_on():
    for name in problems.names():
        n = next(n for n in range(1, 13) if name in problems.names(n))
        value = jax.eval_shape(problems.get(name, n).fun, np.zeros(n, np.float32))
        assert (value.shape, value.dtype) == ((), np.float32), name


def test_programs_do_not_grow_with_n():
    for name in problems.names():
        fun = problems.get(name).fun
        small, huge = (jax.ShapeDtypeStruct((n,), float) for n in (120, 120_000))
        programs = [jax.make_jaxpr(fun)(x) for x in (small, huge)]
        assert len(programs[0].eqns) == len(programs[1].eqns), name
        sizes = [var.aval.size for equation in programs[1].eqns for var in equation.outvars]
        assert max(sizes) < 2 * huge.size, name


def test_points_follow_the_default_float(dtype):
    problem = problems.get("ext_rosenbrock", 4)
    assert problem.x0.dtype == problem.minimizer.dtype == dtype
    assert problem.fun(np.array([-1, 1, 1, 1])).dtype == dtype


def test_one_function_object_serves_every_size():
    assert problems.get("ARWHEAD", 10).fun is problems.get("arwhead", np.int64(1000)).fun


def test_flags():
    chosen = [problems.get(name) for name in problems.names()]
    unbounded = "bdexp diagonal_7 diagonal_8 ext_tridiagonal_2 full_hessian_fh3 himmelh"
    assert [p.name for p in chosen if p.unbounded] == unbounded.split()
    assert sum(p.doubtful for p in chosen) == 15


@pytest.mark.parametrize(
    ("name", "n", "error", "message"),
    [
        ("dixmaana", 100, ValueError, "a multiple of 3, got 100. Try n=99"),
        ("ext_wood", 6, ValueError, "a multiple of 4"),
        ("cragglvy", 2, ValueError, "at least 4 and a multiple of 2"),
        ("bdqrtic", 4, ValueError, "at least 5, got 4"),
        ("power", 0, ValueError, "at least 1"),
        ("power", 1e3, TypeError, "n must be an integer"),
        ("arrowhead", 12, ValueError, "Near matches: arwhead"),
        ("rosenbrock", 12, ValueError, "ext_rosenbrock, gen_rosenbrock"),
        (3, 12, TypeError, "name must be a string"),
    ],
)
def test_bad_requests(name, n, error, message):
    with pytest.raises(error, match=message):
        problems.get(name, n)


def test_a_function_refuses_a_point_of_the_wrong_shape():
    fun = problems.get("dixmaanb").fun
    with pytest.raises(ValueError, match="a multiple of 3"):
        fun(jnp.ones(4))
    with pytest.raises(ValueError, match="takes a vector"):
        fun(jnp.ones((3, 3)))
