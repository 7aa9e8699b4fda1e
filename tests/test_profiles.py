"""Performance profiles, on tables small enough to work by hand."""

import numpy as np
import pytest

from scg_jax import profiles


def test_ties_failures_and_a_problem_that_none_solves():
    found = profiles.compare({"a": [10, 20, 30, np.inf, None], "b": [10, 50, 15, 7, np.nan]})
    np.testing.assert_array_equal(found.ratios["a"], [1, 1, 2, np.nan, np.nan])
    np.testing.assert_array_equal(found.ratios["b"], [1, 2.5, 1, 1, np.nan])
    assert found.wins == {"a": 0.4, "b": 0.6}
    assert found.within(2) == {"a": 0.6, "b": 0.6}
    assert found.solved == {"a": 0.6, "b": 0.8}
    assert found.within([0.5, 2.4, 2.5])["b"].tolist() == [0, 0.6, 0.8]
    assert repr(found).splitlines()[2].split() == ["b", "60.0%", "60.0%", "80.0%"]


@pytest.mark.filterwarnings("error")
def test_zero_costs():
    found = profiles.compare({"a": [0, 0], "b": [0, 3]})
    assert found.wins == found.within(1e300) == {"a": 1, "b": 0.5}
    assert found.solved == {"a": 1, "b": 1}


@pytest.mark.parametrize(
    ("costs", "error", "message"),
    [
        ([[1, 2]], TypeError, "must be a dict"),
        ({}, ValueError, "one cost for each problem"),
        ({"a": []}, ValueError, "one cost for each problem"),
        ({"a": 3}, ValueError, "one cost for each problem"),
        ({"a": [1, 2], "b": [1]}, ValueError, "one cost for each problem"),
        ({"a": [1, -1]}, ValueError, "negative"),
    ],
)
def test_bad_costs(costs, error, message):
    with pytest.raises(error, match=message):
        profiles.compare(costs)
