"""With all inputs on the device, `jax.transfer_guard("disallow")` does not get in the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN
from numpy.testing import assert_allclose

from scg_jax import Solver, as_optax, load, minimize, multistart, save

OPTIONS = LEAN | {"gtol": 1e-9}
slow = pytest.mark.slow


def bowl(x, centre):
    return 2 * jnp.sum((x - centre) ** 2)


def plain(x0, centre, _):
    result = minimize(bowl, x0, centre, bounds=(-5, 5), hess_inv=True, history="x", **OPTIONS)
    assert result.standard_errors(9).shape == result.history.x.shape[1:] and "True" in repr(result)
    return result.x


def batch(x0, centre, path):
    save(path, multistart(bowl, jnp.stack([x0, centre]), centre, **OPTIONS))
    found = multistart(bowl, load(path).state, centre, time_limit=1e6, **OPTIONS)
    assert len(found.minima()) == 1 and found[1].success and found.best().success
    return found.minima()[0].x


def stepped(x0, centre, _):
    solver = Solver(bowl, **OPTIONS)
    return solver.step(solver.init(x0, centre), centre).x


def updated(x0, centre, _):
    optimiser, (value, grad) = as_optax(**OPTIONS), jax.jit(jax.value_and_grad(bowl))(x0, centre)
    keywords = {"value": value, "grad": grad, "value_fn": bowl, "centre": centre}
    return x0 + optimiser.update(grad, optimiser.init(x0), x0, **keywords)[0]


def scanned(x0, centre, _):
    def solve(x, _):
        return minimize(bowl, x, centre, bounds=(-5, 5), fixed=[True, False], **OPTIONS).x, None

    return jax.lax.scan(solve, x0, length=1)[0]


def pulled_back(x0, centre, _):
    return jax.vjp(lambda centre: minimize(bowl, x0, centre, **OPTIONS).x, centre)[1](centre)[0]


@pytest.mark.parametrize(
    "call",
    [
        plain,
        *(pytest.param(f, marks=slow) for f in (batch, stepped, updated, scanned, pulled_back)),
    ],
)
def test_a_front_end_works_under_the_guard(call, tmp_path):
    x0, centre = jnp.ones(2), jnp.array([1.0, 3.0])
    before = jax.config.jax_transfer_guard
    jax.config.update("jax_transfer_guard", "disallow")  # which a batch's threads see too
    try:
        x = call(x0, centre, tmp_path / "batch.npz")
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            jnp.sin(np.ones(2))
    finally:
        jax.config.update("jax_transfer_guard", before)
    assert_allclose(x, [1, 3])
