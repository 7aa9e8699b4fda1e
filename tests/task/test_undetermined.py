"""`result.undetermined`, wherever a result goes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, no_compiling
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import load, minimize, multistart, save

FORMAT_2 = ROOT / "tests/data/format_2.npz"
STARTS, WEIGHTS = np.tile([1.0, 3.0], (3, 1)), np.array([0, 1, np.nan])
FLAGS = [True, False, False]


def product(x, weight):
    """Without the weight, every point of a hyperbola is a minimum."""
    return (x[0] * x[1] - 2) ** 2 + weight * ((x[0] - 1) ** 2 + 1)


def assert_flags(batch):
    assert batch.undetermined.dtype == bool
    assert_array_equal(batch.undetermined, FLAGS)
    assert "In 1 of the successes" in batch.message and "1 of them undetermined" in repr(batch)
    for row, flag in enumerate(FLAGS):
        one = batch[row]
        assert one.undetermined == flag
        assert ("undetermined" in one.message) == ("undetermined" in repr(one)) == flag
    assert batch.best().undetermined
    minima = batch.minima()
    assert list(minima.undetermined) == [one.undetermined for one in minima] == [True, False]
    assert list(minima[1:].undetermined) == [False]


def test_it_marks_a_success_in_a_valley_and_reading_it_compiles_nothing():
    results = [minimize(product, STARTS[0], weight) for weight in WEIGHTS]
    cut_short = minimize(product, STARTS[0], WEIGHTS[0], maxiter=int(results[0].nit) - 1)
    with no_compiling():
        flags = [result.undetermined for result in (*results, cut_short)]
    assert all(isinstance(flag, jax.Array) for flag in flags)
    assert flags == [*FLAGS, cut_short.success]
    assert jax.device_get(results[0]).undetermined
    assert jax.jit(lambda result: result.undetermined)(results[0])
    assert jax.eval_shape(lambda: results[0]).undetermined.dtype == bool


def test_a_file_of_format_2_opens_whole_and_is_saved_again(tmp_path):
    """A batch of `product` from STARTS, with WEIGHTS. Never write this file anew."""
    batch = load(FORMAT_2)
    assert list(batch.success) == [True, True, False]
    assert_allclose(np.prod(batch.x[:2], axis=1), 2)
    assert_allclose(batch.fun, [0, 1, np.nan], atol=1e-20)
    assert_flags(batch)
    assert jax.jit(lambda batch: batch.best().undetermined)(batch)
    save(tmp_path / "again.npz", batch)
    assert_array_equal(load(tmp_path / "again.npz").undetermined, FLAGS)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"time_limit": 1e6, "schedule": "pool"}])
def test_a_loaded_start_keeps_its_flag_for_as_long_as_it_stands(options, tmp_path):
    def solve(weights):
        return multistart(product, saved.state, batched_args=weights, **options)

    saved = load(FORMAT_2)
    resumed = solve(WEIGHTS)
    assert_array_equal(resumed.nfev, saved.nfev)
    assert_flags(resumed)
    save(tmp_path / "again.npz", resumed)
    assert_flags(load(tmp_path / "again.npz"))
    assert_array_equal(solve(np.array([1.0, 0, 0])).undetermined, [False, True, True])


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad():
    def value(weight):
        result = minimize(product, STARTS[0], weight)
        return jnp.where(result.undetermined, 0, result.fun), result.undetermined

    slopes, flags = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(WEIGHTS)
    assert_array_equal(flags, FLAGS)
    assert_allclose(slopes[:2], [0, 1], atol=1e-9)
