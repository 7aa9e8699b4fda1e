import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scg_jax._tracing.by_rows import RowJacobian, TooDearError

RNG = np.random.default_rng(0)
POINTS, MATRIX, CUBE = (RNG.normal(size=shape) for shape in ((40, 2), (40, 12), (40, 3, 12)))


def network(x, point):
    hidden = jnp.tanh(point @ x[:6].reshape(2, 3) + x[6:9])
    return jax.nn.softplus(hidden) @ x[9:]


def peaks(x):
    heights, centres, widths = x.reshape(3, 1, 4)
    return jnp.sum(heights * jnp.exp(-((POINTS[:, :1] - centres) ** 2) * widths**2), axis=1)


def gates(x):
    left, right = jnp.split(MATRIX * x[None], 2, axis=1)
    both = jnp.stack([left, jnp.where(right > 0, right, 0)], axis=1)
    return jnp.concatenate([both[:, 0, :2], both[:, 1, 3:] ** 2], axis=1).prod(axis=1)


APART = {
    "linear": lambda x: [MATRIX @ x, x @ MATRIX.T],
    "peaks": lambda x: [peaks(x)],
    "network": lambda x: [jax.vmap(network, (None, 0))(x, POINTS)],
    "its laplacian": lambda x: [
        jax.vmap(lambda p: jnp.trace(jax.hessian(network, 1)(x, p)))(POINTS)
    ],
    "two axes": lambda x: [jnp.sin(jnp.einsum("ijk,k->ji", CUBE, x))],
    "outer": lambda x: [jnp.outer(x[:5], jnp.exp(x[5:]))[:, None]],
    "complex": lambda x: [jnp.exp(1j * (MATRIX @ x)).imag],
    "gates": lambda x: [gates(x)],
    "with a prior, a scalar and a constant": lambda x: [peaks(x), x / 3, x[0] * x[1], jnp.ones(2)],
}
MIXED = {
    "cumulative": lambda x: [jnp.cumsum(peaks(x))],
    "centred": lambda x: [peaks(x) - jnp.mean(peaks(x) ** 2)],
    "differences": lambda x: [jnp.diff(peaks(x))],
    "reversed": lambda x: [peaks(x) * peaks(x)[::-1]],
    "transposed": lambda x: [(square := jnp.outer(x, jnp.sin(x))) * square.T @ square],
    "ravelled": lambda x: [(CUBE @ x).ravel() ** 2],
    "gathered": lambda x: [peaks(x)[np.arange(40) // 2]],
    "scanned": lambda x: [jax.lax.scan(lambda a, b: (jnp.sin(a) + b,) * 2, 0.0, peaks(x))[1]],
}


def by_rows(function, x, budget):
    outputs, pull = jax.vjp(function, x)
    jacobian = RowJacobian(lambda seeds: pull(seeds)[0], outputs, budget)
    return [jacobian.rows(place) for place in range(len(outputs))]


@pytest.mark.parametrize("name", APART | MIXED)
def test_it_matches_forward_mode(name):
    function, x = (APART | MIXED)[name], np.random.default_rng(1).normal(size=12)
    budget = 40_000 if name in APART else 10**9
    both = jax.jit(lambda x: (by_rows(function, x, budget), jax.jacfwd(function)(x)))
    for found, expected in zip(*both(x), strict=True):
        np.testing.assert_allclose(found, expected.reshape(-1, 12), atol=1e-12)


def test_it_gives_up_where_the_outputs_share_their_work():
    with pytest.raises(TooDearError):
        jax.eval_shape(lambda x: by_rows(MIXED["cumulative"], x, 40_000), np.ones(12))
