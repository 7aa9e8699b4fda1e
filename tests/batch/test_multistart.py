"""Batches: every schedule agrees with single solves, and the results can be ranked and grouped."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import LEAN, rosen, run_python

from scg_jax import Status, minimize, multistart, sample_starts

SCHEDULES = {
    "serial": {"schedule": "serial"},
    "pool": {"schedule": "pool", "lanes": 5},
    "accelerator": {"schedule": "accelerator"},
}
each_schedule = pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)


def tilted(x, weights, slope):
    """Unbounded if slope < 0. Else exp(x) = slope at its minimum."""
    return jnp.sum(weights * (jnp.exp(x) - slope * x)), {"sum": jnp.sum(x)}


@each_schedule
def test_batches_of_any_size_come_back_in_order(schedule, dtype):
    weights = np.array([1.0, 7.0, 30.0])
    for size in (37, 50):
        rng = np.random.default_rng(size)
        x0s, slopes = rng.normal(size=(size, 3)), rng.uniform(0.5, 20, size)
        slopes[[3, 11]] = np.nan, -1
        batch = multistart(
            tilted, x0s, (weights,), batched_args=(slopes,), has_aux=True, **schedule
        )
        good = slopes > 0
        assert batch.x.dtype == dtype
        np.testing.assert_array_equal(batch.success, good)
        assert batch.status[np.array([3, 11])].tolist() == [Status.NONFINITE, Status.UNBOUNDED]
        np.testing.assert_allclose(batch.x[good].T, [np.log(slopes[good])] * 3, atol=1e-5)
        np.testing.assert_allclose(batch.aux["sum"][good], batch.x[good].sum(1), atol=1e-5)


@each_schedule
@pytest.mark.slow
def test_every_option_acts_as_in_a_single_solve(schedule):
    x0s = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    options = {
        "gtol": 1e-3, "maxiter": 14, "maxfev": 45, "jac": "forward", "history": "x",
        "stop": lambda state: state.x[0] > 1.5,
    }  # fmt: skip
    batch = multistart(rosen, x0s, **options, **schedule)
    assert len(set(batch.status.tolist())) >= 3
    for lane, x0 in zip(batch, x0s, strict=True):
        alone = minimize(rosen, x0, **options)
        for name in ("status", "nit", "nfev", "njev"):
            assert getattr(lane, name) == getattr(alone, name)
        np.testing.assert_allclose(lane.x, alone.x, atol=1e-6)
        np.testing.assert_allclose(lane.history.x, alone.history.x, atol=1e-6)


@each_schedule
def test_under_jit_with_a_progress_bar(schedule, capsys):
    solve = jax.jit(lambda x0s: multistart(rosen, x0s, progress=True, **LEAN, **schedule).best())
    best = jax.block_until_ready(solve(np.random.default_rng(0).uniform(-2, 2, (23, 2))))
    jax.effects_barrier()
    np.testing.assert_allclose(best.x, 1, rtol=1e-7)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "23/23" in shown
    assert f"best f={best.fun:.8g}" in shown


def test_progress_and_callback_on_a_plain_call(capsys):
    seen = []
    batch = multistart(rosen, np.zeros((9, 2)), progress=True, callback=seen.append, **LEAN)
    assert len(seen) == batch.nit.sum()
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "9/9" in shown


def test_finished_lanes_cost_no_evaluations():
    evaluations = []

    def fun(x):
        jax.debug.callback(lambda _: evaluations.append(1), x)
        return rosen(x)

    batch = jax.vmap(lambda x0: minimize(fun, x0))(jnp.array([[1, 1], [1.01, 1], [-3, -4]]))
    jax.block_until_ready(batch)
    jax.effects_barrier()
    assert len(evaluations) == batch.nfev.sum()


def test_a_batch_resumes():
    x0s = np.random.default_rng(0).uniform(-2, 2, (8, 4))
    resumed = multistart(rosen, multistart(rosen, x0s, maxiter=5).state, maxiter=12)
    whole = multistart(rosen, x0s, maxiter=12)
    np.testing.assert_array_equal(resumed.nfev, whole.nfev)
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-9)


def test_pytrees_and_keys():
    def fun(x, key, kind):
        return (
            jnp.sum((x["w"] - jax.random.normal(key, (2,))) ** {"square": 2}[kind])
            + abs(x["z"] - 1j) ** 2
        )

    keys = jax.random.split(jax.random.key(0), 5)
    x0s = {
        "w": jnp.zeros((5, 2), jnp.float32),
        "z": jnp.zeros(5, complex),
        "key": keys,
        "name": "a",
    }
    batch = multistart(fun, x0s, batched_args=(keys, "square"), **LEAN)
    expected = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
    np.testing.assert_allclose(batch.x["w"], expected, rtol=1e-5)
    np.testing.assert_allclose(batch.x["z"], 1j, atol=1e-5)
    assert (batch.x["key"] == keys).all()
    assert batch.minima()[0].x["name"] == "a"


@pytest.mark.slow
def test_nested_vmap_over_starts_closures_and_a_shared_matrix():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(512, 8)), rng.normal(size=(3, 512))

    def solve(x0, target, limit):
        def fun(x):
            return jnp.sum((matrix @ x - target) ** 2)

        return minimize(fun, x0, stop=lambda state: state.nit >= limit)

    over_starts = jax.vmap(solve, (0, None, 0))
    limits = jnp.array([2] + [100] * 29)
    batch = jax.vmap(over_starts, (None, 0, None))(rng.normal(size=(30, 8)), targets, limits)
    assert (batch.status[:, 0] == Status.STOPPED).all()
    expected = np.linalg.lstsq(matrix, targets.T)[0].T
    np.testing.assert_allclose(batch.x[:, 1:], np.repeat(expected[:, None], 29, 1), atol=1e-9)


def test_multistart_under_vmap_of_a_closure():
    def best(centre):
        return multistart(lambda x: (x - centre) ** 2, np.zeros(3), **LEAN).best().x

    np.testing.assert_allclose(jax.vmap(best)(jnp.array([2.0, 5.0])), [2, 5])


@pytest.mark.parametrize("name", SCHEDULES)
def test_working_memory_does_not_grow_with_the_batch(name):
    def scratch(size):
        solve = jax.jit(lambda x0s: multistart(rosen, x0s, **{"lanes": 1} | SCHEDULES[name]))
        shape = jax.ShapeDtypeStruct((size, 8), float)
        return solve.lower(shape).compile().memory_analysis().temp_size_in_bytes

    assert scratch(1_000_000) < 1_000_000


INTERRUPTED = """
import signal, threading
import jax.numpy as jnp, numpy as np, scg_jax

def slow(x):
    return jnp.sum(jnp.cosh(jnp.linspace(0, 3, 20_000)[:, None] * (x - 1)))

def interrupt_once_at_work():
    while not any(thread.name == "scg_jax worker" for thread in threading.enumerate()):
        threading.Event().wait(0.05)
    signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
threading.Thread(target=interrupt_once_at_work, daemon=True).start()
try:
    scg_jax.multistart(slow, np.zeros((2_000_000, 4)), method="scgmmwls")
except KeyboardInterrupt:
    print("interrupted")
"""


def test_ctrl_c_ends_a_batch_that_would_take_hours(tmp_path):
    assert run_python("-c", INTERRUPTED, cwd=tmp_path) == "interrupted\n"


def double_well(x, depth):
    return depth * ((x**2 - 1) ** 2 + x / 4)


def test_best_prefers_success_then_finite_values():
    def solve(depths, **options):
        x0s = jnp.array([1.0, 1.0, 2.0, -2.0])
        return multistart(double_well, x0s, batched_args=(jnp.array(depths),), **options)

    mixed = solve([np.nan, -1, 1, 1])
    assert mixed.fun[1] < mixed.fun[3]
    assert mixed.best().success
    assert mixed.best().x == mixed.x[3] < 0

    none = solve([np.nan, 3, 1, 1], maxiter=0)
    assert (none.best().success, none.best().x) == (False, 1)
    assert none.best().fun == 0.75
    assert len(none.minima()) == 0


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def test_minima(dtype):
    batch = multistart(himmelblau, sample_starts([-5, -5], [5, 5], 200))
    minima = batch.minima()
    published = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(sorted(minima.x.tolist()), published, atol=1e-4)
    assert (np.diff(minima.fun) >= 0).all()
    for minimum in minima:
        assert minimum.count == np.sum(abs(batch.x - minimum.x[None]).max(axis=1) < 0.1)
        np.testing.assert_array_equal(batch.x[minimum.index], minimum.x)
    assert batch.minima(by="fun").count.tolist() == batch.minima(tol=10).count.tolist() == [200]
    assert len(minima[:2]) == 2
    assert "4 distinct minima from 200" in repr(minima)
    with pytest.raises(ValueError, match="by must be"):
        batch.minima(by="value")


def test_minima_at_zero_and_at_a_tiny_scale():
    def fun(x, scale):
        return (x / scale) ** 2 * (x / scale - 2) ** 2

    for scale in (1.0, 1e-8):
        batch = multistart(fun, scale * np.linspace(-0.9, 2.9, 20), (scale,))
        np.testing.assert_allclose(np.sort(batch.minima().x) / scale, [0, 2], atol=1e-6)


def test_starts_fill_the_box_more_evenly_than_chance():
    lower, upper = np.array([-5, 0, 2]), np.array([10, 15, 3])
    starts = np.asarray(sample_starts(lower, upper, 300, seed=1))
    unit = (starts - lower) / (upper - lower)
    chance = np.random.default_rng(0).random(unit.shape)
    assert scipy.stats.qmc.discrepancy(unit) < scipy.stats.qmc.discrepancy(chance) / 10
    np.testing.assert_array_equal(starts, sample_starts(lower, upper, 300, seed=1))
    assert (starts != sample_starts(lower, upper, 300, seed=2)).all()


def test_integer_limits_give_default_floats(dtype):
    with warnings.catch_warnings(action="error"):
        assert sample_starts([-3, -2], 2, 4).dtype == dtype


def test_starts_for_a_pytree():
    starts = sample_starts(0, {"a": jnp.ones((150, 150), jnp.float32), "b": 2}, 5)
    assert (starts["a"].shape, starts["a"].dtype) == ((5, 150, 150), "float32")
    assert sorted((starts["b"] / 0.4).astype(int).tolist()) == [0, 1, 2, 3, 4]
    for lower, upper in (([0, 0], [1, np.inf]), (1, 0), ([0, 0], [1, 1, 1])):
        with pytest.raises(ValueError, match="lower"):
            sample_starts(lower, upper, 5)


@pytest.mark.parametrize(
    ("x0s", "options", "error", "words"),
    [
        (
            {"a": np.zeros(3), "b": np.zeros(4)},
            {},
            ValueError,
            r"x0s\['a'\] has 3, x0s\['b'\] has 4",
        ),
        (np.zeros(3), {"batched_args": (np.zeros(2),)}, ValueError, r"batched_args\[0\] has 2"),
        (np.zeros((0, 2)), {}, ValueError, "empty: x0s has 0"),
        ([], {}, ValueError, "x0s holds no numbers"),
        (np.zeros(3), {"batched_args": (1.0,)}, ValueError, r"batch axis.*batched_args\[0\]"),
        (np.zeros(3), {"schedule": "fast"}, ValueError, "schedule must be one of"),
        (np.zeros(3), {"lanes": 0}, ValueError, "lanes"),
        (np.zeros(3), {"devices": []}, ValueError, "devices"),
        (np.zeros(3), {"devices": "cpu"}, TypeError, "devices"),
        (np.zeros(3), {"callback": print, "schedule": "pool"}, ValueError, "callback"),
        (np.zeros(3), {"tol": 1e-3}, TypeError, "'tol'"),
    ],
)
def test_errors_name_their_cause(x0s, options, error, words):
    with pytest.raises(error, match=words):
        multistart(jnp.square, x0s, **options)
