"""`as_optax` in the loops that people write for `optax.lbfgs`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from helpers import rosen
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import Status, as_optax, minimize


def run(optimiser, fun, params, steps, **keywords):
    """Returns the last parameters and state, and the parameters after each step."""

    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **keywords)
        grad = optax.tree.conj(grad)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **keywords
        )
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)


def test_it_follows_minimize_and_then_stays_put(dtype):
    x0 = jnp.array([-1.2, 1, 0.5])
    (x, state), path = run(as_optax(), rosen, x0, 200)
    result = minimize(rosen, x0, history="x", maxiter=200)
    assert_allclose(path[:8], result.history.x[1:9], rtol=1000 * np.finfo(dtype).eps ** 0.75)
    assert state.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert_allclose(x, 1, atol=1e-3)
    assert_array_equal(path[150], x)
    assert optax.tree.get(state, "count") == 200
    assert optax.tree.get(state, "learning_rate") == state.num_linesearch_steps == 0
    assert_allclose(state.grad, jax.grad(rosen)(x), atol=1e4 * np.finfo(dtype).eps)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


def test_a_chain_with_keywords_and_complex_pytrees():
    def fun(params, target):
        return jnp.sum(abs(params["z"] - target) ** 2) + jnp.cosh(params["r"] - 2)

    chain = optax.chain(optax.identity(), as_optax("prp+", gtol=1e-9))
    start = {"z": jnp.zeros(2, complex), "r": jnp.zeros(())}
    (params, _), _ = run(chain, fun, start, 30, target=jnp.array([1 + 2j, -1j]))
    assert_allclose(params["z"], [1 + 2j, -1j], atol=1e-8)
    assert_allclose(params["r"], 2)


def test_it_notices_changed_parameters_and_data():
    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    optimiser = as_optax(gtol=1e-9)

    def settle(x, state, centre):  # no jit, as in a first try
        for _ in range(25):
            value, grad = jax.value_and_grad(fun)(x, centre)
            updates, state = optimiser.update(
                grad, state, x, value=value, grad=grad, value_fn=fun, centre=centre, unrelated=1
            )
            x = x + updates
        assert_allclose(x, centre)
        return x, state

    x, state = settle(jnp.zeros(2), optimiser.init(jnp.zeros(2)), jnp.array([1.0, 2]))
    x, state = settle(x, state, jnp.array([-1.0, 3]))
    settle(x + 1, state, jnp.array([-1.0, 3]))


def test_a_flax_model(float32, nnx):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, as_optax(), wrt=nnx.Param)
    inputs = jax.random.normal(jax.random.key(0), (20, 2))

    def loss(model):
        return jnp.mean((model(inputs)[:, 0] - inputs @ jnp.array([2.0, -3]) - 1) ** 2)

    @nnx.jit
    def step(model, optimiser):
        graph = nnx.graphdef(model)
        value, grad = nnx.value_and_grad(loss)(model)
        value_fn = lambda params: loss(nnx.merge(graph, params))  # noqa: E731
        optimiser.update(model, grad, value=value, grad=grad, value_fn=value_fn)

    for _ in range(20):
        step(model, optimiser)
    assert_allclose(model.kernel[:, 0], [2, -3], rtol=1e-4)


def test_wrong_use_is_named():
    optimiser, x = as_optax(), jnp.ones(2)
    with pytest.raises(TypeError, match="needs value, grad, value_fn"):
        optimiser.update(x, optimiser.init(x), x)
    with pytest.raises(ValueError, match="given to init must match"):
        optimiser.update(x, optimiser.init(jnp.ones(3)), x, value=1.0, grad=x, value_fn=rosen)
    with pytest.raises(TypeError, match="floating-point"):
        optimiser.init(jnp.arange(2))
    with pytest.raises(ValueError, match="gtol"):
        as_optax(gtol=-1)


def test_frozen_parameters_stay_and_the_rest_converge():
    def fun(params):
        return rosen(jnp.concatenate([params["frozen"], params["free"]]))

    start = {"frozen": jnp.array([0.5]), "free": jnp.zeros(2)}
    chain = optax.chain(optax.freeze({"frozen": True, "free": False}), as_optax())
    (params, state), path = run(chain, fun, start, 60)
    assert_array_equal(path["frozen"], 0.5)
    assert optax.tree.get(state, "status") == Status.CONVERGED
    gradient = jax.grad(fun)(params)
    assert_allclose(gradient["free"], 0, atol=1e-6)
    assert_allclose(optax.tree.get(state, "grad")["frozen"], gradient["frozen"])


@pytest.mark.slow
def test_flax_saves_the_state_and_the_solve_goes_on_identically():
    def loss(params):
        return rosen(jnp.concatenate([params["a"], params["b"].ravel()]))

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        keywords = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimiser.update(grad, state, params, **keywords)
        return optax.apply_updates(params, updates), state

    def run(carry):
        for _ in range(8):
            carry = step(*carry)
        return carry

    optimiser, start = as_optax(), {"a": jnp.zeros(2), "b": jnp.zeros((1, 2))}
    halfway = run(first := (start, optimiser.init(start)))
    restored = serialization.from_bytes(first, serialization.to_bytes(halfway))
    jax.tree.map(assert_array_equal, run(restored), end := run(halfway))
    assert end[1].count == 16 and end[1].value < halfway[1].value


def test_flax_saves_every_array_of_a_first_state():
    state = as_optax().init({"a": jnp.ones(200), "b": jnp.ones(2, jnp.float32), "c": jnp.ones(3)})
    restored = serialization.from_bytes(state, serialization.to_bytes(state))
    jax.tree.map(lambda *pair: assert_array_equal(*pair, strict=True), restored, state)
