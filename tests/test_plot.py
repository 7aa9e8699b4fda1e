"""The pictures hold the data that they claim to show."""

import sys

import jax
import numpy as np
import pytest
from helpers import run_python
from matplotlib.figure import Figure

import scg_jax
from scg_jax import plot, profiles


def wells(x, tilt):
    """Two minima, near u = -1 and u = 1, of which the first is lower."""
    return (x["u"] ** 2 - 1) ** 2 + tilt * x["u"] + (x["v"] - 3) ** 2


@pytest.fixture(scope="module")
def batch():
    starts = {"u": np.array([-1.5, 0.8, 1.4]), "v": np.array([0.0, 1.0, 5.0])}
    return scg_jax.multistart(wells, starts, (0.1,), history="x", maxiter=50)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_profiles(ax):
    found = profiles.compare({"a": [1, 3, None, 0], "b": [2, 1, 1, 5]})
    assert plot.profiles(found, max_ratio=4, ax=ax) is ax
    a, b = ax.lines
    assert a.get_xydata().tolist() == [[1, 0.5], [2, 0.5], [3, 0.75], [4, 0.75]]
    assert b.get_ydata().tolist() == [0.5, 0.75, 0.75, 0.75]
    assert (a.get_label(), a.get_drawstyle()) == ("a", "steps-post")


def test_profiles_when_nothing_is_solved(ax):
    plot.profiles(profiles.compare({"a": [None]}), ax=ax)
    assert not ax.lines[0].get_ydata().any()


def test_convergence(batch, ax):
    result = batch[0]
    rows = int(result.nit) + 1
    plot.convergence(result, ax=ax)
    plot.convergence(result, minimum=-1, against="nfev", ax=ax)
    gradient, value = ax.lines
    history = jax.device_get(result.history)
    assert gradient.get_xdata().tolist() == list(range(rows))
    np.testing.assert_array_equal(gradient.get_ydata()[:-1], history.grad_norm[: rows - 1])
    np.testing.assert_array_equal(value.get_xdata(), history.nfev[:rows])
    np.testing.assert_array_equal(value.get_ydata(), history.fun[:rows] + 1)


def test_path_lies_on_the_contours_of_the_objective(batch, ax):
    result = batch[0]
    plot.path(result, wells, 0.1, ax=ax)
    points = ax.lines[0].get_xydata()
    assert points[0].tolist() == [-1.5, 0]
    assert points[-1].tolist() == [result.x["u"], result.x["v"]]
    (contours,) = ax.collections
    u, v = contours.get_paths()[8].vertices.T
    np.testing.assert_allclose(wells({"u": u, "v": v}, 0.1), contours.levels[8], rtol=1e-2)


def test_minima(batch, ax):
    values, counts = plot.minima(batch, ax=ax).containers[0].markerline.get_data()
    np.testing.assert_allclose(values, [-0.1, 0.1], atol=1e-3)
    assert list(counts) == [1, 2]
    dots = plot.minima(batch.minima(), wells, (0.1,), ax=Figure().subplots()).collections[-1]
    np.testing.assert_allclose(dots.get_offsets(), [[-1, 3], [1, 3]], atol=0.02)
    assert dots.get_sizes()[0] < dots.get_sizes()[1]


def test_mistakes_are_explained(batch, ax):
    with pytest.raises(ValueError, match="Pick one solve"):
        plot.convergence(batch, ax=ax)
    with pytest.raises(ValueError, match="against must be"):
        plot.convergence(batch[0], against="seconds", ax=ax)
    with pytest.raises(TypeError, match="result of multistart"):
        plot.minima(batch[0], ax=ax)
    with pytest.raises(ValueError, match="no minima"):
        plot.minima(batch.minima()[:0], ax=ax)
    with pytest.raises(TypeError, match="compare"):
        plot.profiles({"a": [1]}, ax=ax)


def test_matplotlib_is_optional(monkeypatch, tmp_path):
    program = "import sys, scg_jax; scg_jax.plot.path; print('matplotlib' in sys.modules)"
    assert run_python("-c", program, cwd=tmp_path).strip() == "False"
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.profiles(profiles.compare({"a": [1]}))
