import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax._core.packing import derive, pack
from scg_jax._core.vectors import Largest, Product, Total, together

AWKWARD = [np.nan, -np.inf, -0.0, 1e-30, np.int32(-(2**31)), np.int32(2**31 - 1), True, False]


@pytest.mark.parametrize("count", [1, 2, 5, 8, 37])
def test_scalars_come_back_as_they_were(count, dtype):
    drawn = np.random.default_rng(count).integers(len(AWKWARD), size=count)
    scalars = [jnp.array(AWKWARD[at], np.float32 if at < 4 else None) for at in drawn]
    found = jax.jit(lambda scalars: pack(scalars, dtype).open())(scalars)
    for old, new in zip(scalars, found, strict=True):
        assert (new.dtype, new.tobytes()) == (old.dtype, old.tobytes())


def test_what_is_derived_replaces_only_what_it_changes_and_only_when_wanted():
    def add_to_third(numbers, extra):
        return [*numbers[:2], numbers[2] + extra, *numbers[3:]]

    @jax.jit
    def run(wanted, extra):
        old = pack(list(jnp.arange(5.0)), float)
        kept, blank = (
            derive(add_to_third, old, extra, replaces=r, when=wanted) for r in (old, None)
        )
        return jnp.array([kept.open(), blank.open()])

    assert_array_equal(run(True, 10.0), [[0, 1, 12, 3, 4]] * 2)
    assert_array_equal(run(False, 10.0), [[0, 1, 2, 3, 4], [0] * 5])


@pytest.mark.parametrize("shapes", [[(3,)], [(40,)], [(6, 7)], [(20_000,)], [(9,), (2, 5)]])
def test_reductions_taken_together_are_numpys(shapes):
    rng = np.random.default_rng(0)
    a, b = ([rng.normal(size=s) + 1j * rng.normal(size=s) for s in shapes] for _ in range(2))
    flat_a, flat_b = (np.concatenate([leaf.ravel() for leaf in vector]) for vector in (a, b))
    found = jax.jit(
        lambda a, b: together(float, Product(a, b), Largest(a), Total([v.real for v in b]))
    )(a, b)
    assert_allclose(found, [np.vdot(flat_a, flat_b).real, abs(flat_a).max(), flat_b.real.sum()])
