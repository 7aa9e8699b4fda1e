"""The default tolerance of `minima`, and its grouping."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import load, multistart, sample_starts, save
from scg_jax._batch.clusters import cluster

STARTS = np.asarray(sample_starts([4000, -2, -1], [6000, 2, 1], 32), float)
WELLS = np.sort(np.roots([4, 0, -4, 0.3]))[[0, 2]]


def wells(x, units, tilt=0.3):
    """Both minima have p[2] = 0."""
    p = x / units
    return ((p[0] - 5000) / 100) ** 2 + (p[1] ** 2 - 1) ** 2 + tilt * p[1] + jnp.cosh(p[2]) * 3


def solve(x0s, units, tilt=0.3):
    return multistart(wells, x0s, (units, tilt), gtol=1e-7, **LEAN)


def test_each_variable_has_a_tolerance_of_its_own(tmp_path):
    batch = solve(STARTS, np.ones(3))
    assert len(np.unique(batch.x[batch.success, 2])) > 2  # the noise around 0
    save(tmp_path / "batch", batch)
    for same in (batch, load(tmp_path / "batch"), solve(np.asarray(batch.x), np.ones(3))):
        assert_allclose(same.minima().x[:, 1], WELLS, rtol=1e-6)
    assert len(solve(STARTS, np.ones(3), 0.0).minima()) == 2


def test_a_minimum_at_the_origin_is_one_in_a_loaded_batch_too(tmp_path):
    starts = STARTS - [5000, 0, 0]
    batch = multistart(lambda x: jnp.sum(x**2 + (x / 100) ** 4), starts, gtol=1e-7, **LEAN)
    save(tmp_path / "batch", batch)
    starts *= 0
    assert list(batch.minima().count) == list(load(tmp_path / "batch").minima().count) == [32]


@pytest.mark.slow
def test_a_resumed_batch_remembers_its_first_starts(tmp_path):
    def solve(x0s, **options):
        return multistart(
            lambda x: (x["a"] - 5e6) ** 2 + (x["b"] ** 2 - 1) ** 2, x0s, **LEAN | options
        )

    save(tmp_path / "part", solve({"a": np.full(32, 5e6), "b": STARTS[:, 1]}, maxiter=1))
    assert len(solve(load(tmp_path / "part").state).minima()) == 2


@pytest.mark.slow
def test_the_count_does_not_depend_on_the_units():
    for units in np.array([[1e3, 1e-6, 1], [1e-9, 1e3, 1e-6], [1, 1e-3, 1e6]]):
        batch = multistart(wells, STARTS * units, (units,))
        assert_allclose(batch.minima().x[:, 1] / units[1], WELLS, rtol=1e-6)
        polished = multistart(wells, batch.x, (units,))
        assert len(polished.minima()) <= 2


@pytest.mark.parametrize("radius", [0, 0.03, 0.25, 1, np.inf])
def test_the_groups_are_those_of_comparing_every_pair(radius):
    rng = np.random.default_rng(0)
    lattice = rng.integers(-2, 2, (300, 3)) / 4
    points = rng.permutation(np.vstack([lattice, -lattice[:9], rng.normal(size=(300, 3)) / 3]))
    leader_of = np.full(len(points), -1)
    for at, point in enumerate(points):
        if leader_of[at] < 0:
            leader_of[(leader_of < 0) & (np.abs(points - point).max(axis=1) <= radius)] = at
    assert_array_equal(cluster(points, radius), np.unique(leader_of, return_counts=True))


def test_a_hundred_thousand_minima_on_a_lattice_stay_apart():
    """Many share each value of each coordinate, so that sorting by one would not be enough."""
    cells = np.random.default_rng(0).permutation(5**8)[:100_000]
    points = np.stack(np.unravel_index(cells, (5,) * 8), axis=1).astype(float)
    leaders, counts = cluster(np.vstack([points, points[:10] + 1e-9]), 1e-3)
    assert_array_equal(leaders, np.arange(100_000))
    assert_array_equal(counts, 1 + (leaders < 10))
