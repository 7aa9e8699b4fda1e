"""Data, bounds, models and options in the forms that other libraries give them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from helpers import rosen
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import scg_jax
from scg_jax import minimize
from scg_jax._inputs.arguments import trace
from scg_jax._tracing.call import CallContext

QUICK = {"gtol": 1e-9, "method": "prp+"}  # its program is the smallest
FRAME = pd.DataFrame({"t": [0.0, 1, 2, 3], "y": [1.0, 3, 5, 7]}, index=[3, 2, 1, 0])


def line(x, t, y):
    return jnp.sum((x[0] + x[1] * t - y) ** 2)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (line, (FRAME.t, FRAME.y.astype("Float64"))),
        (lambda x, table: line(x, table[:, 0], table[:, 1]), FRAME),
        (lambda x, table: line(x, table["t"], table.y), FRAME.assign(name="a")),
        (lambda x, table: line(x, table["t"].to_numpy(), table.y.values), FRAME),
    ],
)
def test_pandas_objects(fun, args):
    assert_allclose(minimize(fun, pd.Series([0.0, 0]), args, **QUICK).x, [1, 2])


@pytest.mark.parametrize(
    ("use", "expected"),
    [
        (lambda x, table: x + table.mean(), [1.5, 4]),
        (lambda x, table: table.std() + x, FRAME.std()),
        (lambda x, table: x + table.y[0], [7, 7]),
        (lambda x, table: x + (table.t + table.y.sort_index()).iloc[:2].values, [10, 7]),
        (lambda x, table: jnp.dot(table - table.mean(), x + 1)[:2], [-4.5, -1.5]),
        (lambda x, table: table.dot(x + 1)[:2] + table.t[:, None][0], [1, 4]),
        (lambda x, table: jax.vmap(jnp.vdot, (0, None))(table, x + 1)[2:], [7, 10]),
        (lambda x, table: x + jnp.where(table.t > 1, 2 * table.y, jnp.exp(-table.t))[::3], [1, 14]),
        (
            lambda x, table: x + (np.ones(4) - table.t.to_numpy() * table.y).sum() * table.t[2],
            [-30] * 2,
        ),
    ],
)
def test_a_table_means_what_it_does_in_pandas(use, expected):
    def fun(_, args, x):
        return use(x + 0 * args[0].t[:2], *args)  # which pandas itself cannot add to x

    recording = trace("fun", fun, [], (FRAME,), np.zeros(2))
    assert_allclose(CallContext().traced(recording)(jnp.zeros(2)), expected)


def test_a_data_frame_as_a_batch():
    rows = pd.DataFrame([FRAME.y.values, 2 * FRAME.y.values])
    batch = scg_jax.multistart(
        line, pd.DataFrame(np.zeros((2, 2))), FRAME.t, batched_args=rows, **QUICK
    )
    assert_allclose(batch.x, [[1, 2], [2, 4]])


def test_data_that_jax_cannot_take_is_named():
    def fun(x, _, matrix):
        return jnp.sum((matrix @ x - 1) ** 2)

    matrix = 2 * scipy.sparse.eye(2, format="csr")
    with pytest.raises(TypeError, match=r"args\[1\].*BCOO"):
        minimize(fun, np.zeros(2), (None, matrix))
    assert_allclose(minimize(fun, np.zeros(2), (0, BCOO.from_scipy_sparse(matrix)), **QUICK).x, 0.5)
    with pytest.raises(TypeError, match=r"args\[1\] is a masked"):
        minimize(fun, np.zeros(2), (None, np.ma.ones((2, 2))))
    with pytest.raises(TypeError, match=r"args\[0\] is used as an array"):
        minimize(lambda x, table: jnp.sum(table @ x), np.zeros(2), FRAME.assign(y="a"))


class Traced(Exception):
    pass


def warnings_from(fun=None, *args, **options):
    """Those that a call gives before it compiles."""

    def give_up(state):
        raise Traced

    with warnings.catch_warnings(record=True) as caught, pytest.raises(Traced):
        warnings.simplefilter("always")
        minimize(fun or (lambda x, *_: x.sum()), np.zeros(2), args, stop=give_up, **options)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


STAMPS, RANDOM = 1.7e9 + np.arange(50), np.random.default_rng(0).normal(size=(50, 400))


@pytest.mark.parametrize(
    "data",
    [
        STAMPS,
        STAMPS.tolist(),
        np.column_stack([RANDOM[:, 0], STAMPS]),
        STAMPS + 1e8 * np.arange(3)[:, None],
        np.append(STAMPS, np.nan),
        1 + 1e-9 * np.arange(5),
        1e-50 * RANDOM,
        1e50,
        np.int64(3e9),
        np.append(np.zeros(1000, int), -(2**40)),
    ],
)
def test_data_that_loses_its_meaning_in_32_bits_is_named(data):
    assert warnings_from(None, 0, {"t": data}) == []
    with jax.enable_x64(False):
        (message,) = warnings_from(None, 0, {"t": data})
    assert message.startswith("args[1]['t'] is narrowed") and "jax_enable_x64" in message


def test_a_series_that_loses_its_meaning_is_named(float32):
    (message,) = warnings_from(lambda x, t: jnp.sum(x[0] * t), pd.Series(STAMPS))
    assert message.startswith("args[0] is narrowed")


def test_ordinary_data_is_narrowed_quietly(float32):
    axis = np.linspace(-30, 30, 200)
    bump = np.exp(-(axis[:, None] ** 2) - axis[None] ** 2)
    ordinary = [RANDOM, 1e3 + RANDOM[:2], np.arange(1990.0, 2020), 1e9 * RANDOM, bump, 1 - bump]
    constant = [
        np.full(9, 0.1),
        np.array([0.1 * 3, 0.3]),
        np.zeros(0),
        np.array([np.inf, 0]),
        1.7e9,
    ]
    assert warnings_from(None, *ordinary, *constant, np.arange(5), np.array(["a"])) == []


@pytest.mark.parametrize("bounds", [((-10, 10), (-10, 10)), [[0, 1], [2, 3]]])
def test_bounds_that_scipy_reads_in_another_way(bounds):
    (message,) = warnings_from(bounds=bounds)
    assert "SciPy would read" in message and "Bounds" in message
    with pytest.warns(UserWarning, match="SciPy"):
        result = minimize(lambda x: jnp.sum((x + 20) ** 2), np.zeros(2), bounds=bounds, **QUICK)
    assert_array_equal(result.x, bounds[0])


def test_bounds_with_one_reading_are_quiet():
    same, unordered, arrays = [[0, 1], [1, 2]], [[1, 0], [2, 3]], (np.zeros(2), np.ones(2))
    for bounds in (same, unordered, arrays, (0, 1), (0, [1, 2])):
        assert warnings_from(bounds=bounds) == []


def test_scipys_bounds():
    for bounds, x in [
        (scipy.optimize.Bounds(*zip((None, -30), (1, None), strict=True)), [-30, 1]),
        (scipy.optimize.Bounds([1, 2], [3, 4]), [1, 2]),
    ]:
        result = minimize(lambda x: jnp.sum((x + 20) ** 2), np.zeros(2), bounds=bounds, **QUICK)
        assert_array_equal(result.x, x)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": 1e-6}, "Write gtol="),
        ({"options": {"maxiter": 5}}, "as keywords"),
        ({"memory": 10}, r"SCG\(memory=10\)"),
        ({"method": "L-BFGS-B"}, r"write method=scg_jax.SCG\(memory=10\)"),
        ({"method": "CG"}, r'write "prp\+"'),
        ({"jac": True}, "value alone"),
        ({"bounds": [(0, 1), (0, 1)]}, "scipy.optimize.Bounds"),
        ({"bounds": ((0, None), (0, None))}, "scipy.optimize.Bounds"),
    ],
)
def test_scipys_habits_are_told_what_to_write(options, words):
    for solve, x0 in ((minimize, np.zeros(2)), (scg_jax.multistart, np.zeros((3, 2)))):
        with pytest.raises((TypeError, ValueError), match=words):
            solve(rosen, x0, **options)


def test_only_the_parameters_of_an_nnx_module_move(float32, nnx):
    class Net(nnx.Module):
        def __init__(self, rngs):
            self.norm = nnx.BatchNorm(1, rngs=rngs, use_running_average=True)
            self.rngs, self.buffer = rngs, jnp.ones(())

        def __call__(self, inputs):
            return self.buffer * self.norm(inputs)

    model, inputs = Net(nnx.Rngs(0)), jnp.linspace(-1, 1, 5)[:, None]
    model.norm.mean[...] += 0.5
    loss = lambda model: jnp.sum((model(inputs) - 2 * inputs) ** 2)  # noqa: E731
    fitted = minimize(loss, model, gtol=1e-4, method="prp+").x
    assert_allclose([fitted.norm.scale[...], fitted.norm.bias[...]], [[2], [1]], rtol=1e-4)
    before, after = (nnx.split(net, nnx.Param, ...)[2] for net in (model, fitted))
    for old, new in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        assert old.dtype == new.dtype and jnp.all(old == new)


def test_tied_nnx_parameters_are_refused(nnx):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    with pytest.raises(ValueError, match=r"same nnx\.Param twice.*nnx\.split"):
        minimize(lambda pair: 0.0, nnx.Sequential(model, model))


def test_linens_batch_statistics_stay():
    x0 = {"params": {"w": np.zeros(2)}, "batch_stats": {"mean": np.ones(2)}}
    fun = lambda x: jnp.sum((x["params"]["w"] - x["batch_stats"]["mean"]) ** 2)  # noqa: E731
    assert_allclose(jax.tree.leaves(minimize(fun, x0, **QUICK).x), np.ones((2, 2)))
