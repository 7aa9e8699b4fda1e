"""Train a small network to tell two spirals apart, in a loop written for `optax.lbfgs()`."""

import itertools

import jax
import jax.numpy as jnp
import optax

import scg_jax

turns = jnp.linspace(0.5, 3 * jnp.pi, 100)
arm = turns[:, None] / 5 * jnp.stack([jnp.cos(turns), jnp.sin(turns)], axis=1)
points, labels = jnp.concatenate([arm, -arm]), jnp.repeat(jnp.array([0, 1]), len(arm))


def predict(layers, inputs):
    for layer in layers:
        scores = inputs @ layer["weights"] + layer["bias"]
        inputs = jnp.tanh(scores)
    return scores[:, 0]


def loss(layers):
    misfit = optax.sigmoid_binary_cross_entropy(predict(layers, points), labels).mean()
    return misfit + 1e-5 * optax.tree.norm(layers, squared=True)


optimiser = scg_jax.as_optax()  # the only line that differs
value_and_grad = optax.value_and_grad_from_state(loss)


@jax.jit
def step(layers, state):
    value, grad = value_and_grad(layers, state=state)
    updates, state = optimiser.update(grad, state, layers, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(layers, updates), state, value


layers = [
    {"weights": jax.random.normal(jax.random.key(i), (n, m)) / n**0.5, "bias": jnp.zeros(m)}
    for i, (n, m) in enumerate(itertools.pairwise([2, 16, 16, 1]))
]
state = optimiser.init(layers)
for count in range(501):
    layers, state, value = step(layers, state)
    if count % 100 == 0:
        print(f"step {count}: loss {value:.4f}")
print(f"training accuracy: {jnp.mean((predict(layers, points) > 0) == labels):.1%}")
