"""What a plain call compiles, and what it does not compile again."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, assert_same_run, no_compiling, rosen
from numpy.testing import assert_allclose

from scg_jax import Status, minimize

TIMES = np.linspace(0, 4, 20)
START = {"height": 1.0, "rate": 1.0, "offset": 0.5}


@pytest.fixture
def compiled(caplog):
    """Calls a function, and gives its result and the names of the programs that it compiled."""

    def run(function, *args, **options):
        caplog.clear()
        with jax.log_compiles():
            result = function(*args, **options)
        return result, sorted(re.findall(r"Compiling jit\((\w+)\)", caplog.text))

    return run


def decay(x):
    seen = 2 * np.exp(-0.7 * TIMES) + 0.3
    return jnp.sum((x["height"] * jnp.exp(-x["rate"] * TIMES) + x["offset"] - seen) ** 2)


def test_an_edited_objective_compiles_only_the_two_programs_that_hold_it(compiled):
    first, programs = compiled(minimize, lambda x: jnp.sum(jnp.cosh(x - 2)), np.zeros(11))
    assert first.success and programs == ["conclude", "finish", "iterate", "measure", "prepare"]
    edited, programs = compiled(minimize, lambda x: jnp.sum(jnp.exp(x) - 3 * x), np.zeros(11))
    assert edited.success and programs == ["iterate", "measure"]
    assert_allclose(edited.x, np.log(3))


def test_differences_are_compiled_only_for_a_solve_that_needs_them(compiled):
    def fun(x, kink):  # whose second derivative is 0 times infinity where x[0] is the kink
        return jnp.sum((x - jnp.arange(13)) ** 2) + jnp.abs(x[0] - kink) ** 1.5

    smooth, programs = compiled(minimize, fun, np.zeros(13), 1.0)
    assert smooth.success and programs.count("measure") == 1
    rough, programs = compiled(minimize, fun, np.zeros(13), 0.0)
    assert rough.success and programs == ["measure"]
    assert_allclose(rough.x, np.arange(13), atol=1e-12)


def test_resuming_a_solve_with_a_gtol_compiles_no_other_iteration(compiled):
    cut = minimize(rosen, np.zeros(7), gtol=1e-3, maxiter=3)
    result, programs = compiled(minimize, rosen, cut.state, gtol=1e-3, maxiter=8)
    assert result.nit == 8 and set(programs) <= {"prepare"}


def test_committed_data_compiles_once_and_off_the_clock(compiled):
    centre = jax.device_put(np.arange(14.0), jax.devices()[2])
    result, programs = compiled(
        minimize, lambda x, c: jnp.sum(jnp.cosh(x - c / 14)), np.zeros(14), centre, time_limit=2
    )
    assert result.status == Status.CONVERGED and result.x.devices() == centre.devices()
    assert len(programs) == len(set(programs)) and "iterate" in programs


def test_any_choice_of_fixed_names_is_one_program():
    def holding(name):
        return minimize(decay, START, fixed={key: key == name for key in START})

    assert holding("height").x["height"] == 1
    for name in ("rate", "offset"):
        with no_compiling():
            result = holding(name)
        assert result.success and result.x[name] == START[name] and result.jac[name] == 0
        slopes = jax.grad(decay)(result.x)
        assert_allclose([slopes[key] for key in START if key != name], 0, atol=1e-9)


def test_a_small_fixed_leaf_has_no_rows_in_a_history():
    fixed = {key: key == "offset" for key in START}
    path = minimize(decay, START, fixed=fixed, history="x", maxiter=5, **LEAN).history.x
    assert path["offset"].shape == () and path["rate"].shape == (6,)


def test_a_small_fixed_leaf_needs_no_derivative():
    def fun(x):
        doubled = jax.lax.while_loop(lambda c: c < 5, lambda c: 2 * c, x["held"])
        return (x["free"] - doubled) ** 2

    result = minimize(fun, {"free": 0.0, "held": 1.0}, fixed={"free": False, "held": True})
    assert result.success
    assert_allclose(result.x["free"], 8)


def test_nor_a_finite_one():
    def fun(x):
        return 4 * (x["mean"] - 3 - jnp.sqrt(x["spread"])) ** 2

    fixed = {"mean": False, "spread": True}
    result = minimize(fun, {"mean": 0.0, "spread": 0.0}, fixed=fixed, hess_inv=True)
    assert result.success
    assert_allclose(result.x["mean"], 3)
    assert_allclose(result.hess_inv, [[1 / 8, 0], [0, 0]], rtol=1e-6)


def test_an_objective_with_a_loop_and_no_second_derivative_is_compiled_once(compiled, capsys):
    @jax.custom_vjp
    def root(a):
        return jax.lax.while_loop(
            lambda r: (r * r - a).max() > 1e-13, lambda r: (r + a / r) / 2, a + 1
        )

    root.defvjp(lambda a: (root(a),) * 2, lambda r, pull: (pull / (2 * r),))
    wanted = np.array([1.5, 2, 3, 2.5, 1.2])

    def fun(x):
        return jnp.sum((root(x) - wanted) ** 2)

    result, programs = compiled(minimize, fun, np.full(5, 4.0), hess_inv=True)
    assert programs.count("iterate") == 1 and not {"measure", "gradients"} & set(programs)
    assert result.success and result.nhev == 0
    assert_allclose(result.x, wanted**2, rtol=1e-10)
    assert_allclose(result.hess_inv, np.diag(2 * wanted**2), atol=1e-5)

    seen = []
    watched = minimize(fun, np.full(5, 4.0), callback=lambda s: seen.append(s.nit), progress=True)
    assert_same_run(watched, result)
    assert seen == list(range(1, result.nit + 1))
    assert capsys.readouterr().err.count("\n") == 1  # one bar
