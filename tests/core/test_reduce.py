"""Sums and extremes of small arrays, which are written in several forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scg_jax._core.reduce import any_of, greatest, least, total


@pytest.mark.parametrize("shape", [(0,), (), (3,), (2, 2), (5,), (33,), (3, 31), (128,), (129,)])
def test_they_agree_with_numpy(shape):
    @jax.jit
    def found(values, mask):
        return total(values, where=mask), greatest(values), least(values, mask), any_of(mask)

    rng = np.random.default_rng(0)
    for offset, share, first in [(-9, 0.5, -9), (9, 0.02, 9), (0, 0, 0), (0, 1, np.nan)]:
        values, mask = np.array(offset + rng.normal(size=shape)), rng.random(shape) < share
        values.ravel()[:1] += first
        expected = (
            values.sum(where=mask),
            values.max(initial=-np.inf),
            values.min(where=mask, initial=np.inf),
            np.any(mask),
        )
        assert_allclose(found(values, mask), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", [(2, 3), (3, 40), (40, 40)])
def test_along_an_axis(shape):
    values = np.random.default_rng(0).normal(size=shape)
    for axis in (0, 1):
        assert_allclose(
            jax.jit(total, static_argnums=1)(values, axis), values.sum(axis), atol=1e-13
        )
