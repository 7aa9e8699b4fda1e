"""What a whole batch would need is refused before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN

from scg_jax import Solver, minimize, multistart
from scg_jax._core import memory

STARTS = np.zeros((100_000, 2))


@pytest.fixture(autouse=True)
def _sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "_memory_in_bytes", lambda: 16e9)


def bowl(x):
    return jnp.sum(x**2)


def solve(x0):
    return minimize(bowl, x0, history=True, **LEAN)


@pytest.mark.parametrize(
    "call",
    [
        lambda starts: multistart(bowl, starts, history=True),
        lambda starts: multistart(bowl, starts, history=True, time_limit=1),
        lambda starts: jax.eval_shape(jax.vmap(jax.vmap(solve)), starts.reshape(100, 1000, 2)),
        lambda starts: jax.eval_shape(jax.vmap(Solver(bowl, history=True, **LEAN).init), starts),
    ],
    ids=["multistart", "time_limit", "vmap", "Solver"],
)
def test_the_histories_of_all_starts_count(call):
    """Each has 10,001 rows of six floats and two counts."""
    with pytest.raises(ValueError, match=r"100,000 solves needs 56\.0 GB.*Lower maxiter"):
        call(STARTS)


@pytest.mark.slow
def test_so_does_each_hess_inv_under_vmap():
    solve = jax.vmap(lambda x0: minimize(bowl, x0, hess_inv=True, **LEAN))
    with pytest.raises(ValueError, match=r"100,000 solves needs 32\.0 GB"):
        jax.eval_shape(solve, jax.ShapeDtypeStruct((100_000, 200), float))
