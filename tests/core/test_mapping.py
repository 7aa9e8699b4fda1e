"""Mapping over rows in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scg_jax._core.mapping import Skip, map_in_batches


@pytest.mark.parametrize(("size", "worked_on"), [(1, {4, 5}), (3, {3, 4, 5}), (9, set(range(7)))])
def test_only_the_blocks_with_an_unknown_row_are_worked_on(size, worked_on):
    def square(row):
        jax.debug.callback(lambda row: seen.add(int(row)), row)
        return jnp.where(is_known(row), -1, row**2)

    def is_known(rows):
        return (rows < 4) | (rows > 5)

    seen = set()
    found = map_in_batches(square, jnp.arange(7), size, Skip(is_known, np.int64(-1)))
    assert_array_equal(found, [-1, -1, -1, -1, 16, 25, -1])
    jax.effects_barrier()
    assert seen == worked_on
