"""Tune a ridge penalty for each feature by gradient descent on a validation loss.

The data is the Wisconsin breast cancer set (Wolberg, Street and Mangasarian), which scikit-learn
ships: pip install scikit-learn.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import scg_jax

features, labels = load_breast_cancer(return_X_y=True)
train, validation, test = np.array_split(np.random.default_rng(0).permutation(len(labels)), 3)
features = (features - features[train].mean(0)) / features[train].std(0)


def log_loss(model, rows):
    scores = features[rows] @ model["weights"] + model["bias"]
    return optax.sigmoid_binary_cross_entropy(scores, labels[rows]).mean()


def training_loss(model, log_penalties):
    return log_loss(model, train) + jnp.exp(log_penalties) @ model["weights"] ** 2


def validation_loss(log_penalties, start):
    model = scg_jax.minimize(training_loss, start, args=(log_penalties,)).x
    return log_loss(model, validation), model


optimiser = optax.adam(0.2)


@jax.jit
def step(log_penalties, state, model):
    (loss, model), slope = jax.value_and_grad(validation_loss, has_aux=True)(log_penalties, model)
    updates, state = optimiser.update(slope, state)
    return optax.apply_updates(log_penalties, updates), state, model, loss


log_penalties = jnp.zeros(features.shape[1])
state, model = optimiser.init(log_penalties), {"weights": log_penalties, "bias": jnp.zeros(())}
for count in range(31):
    log_penalties, state, model, loss = step(log_penalties, state, model)  # a warm start
    if count % 10 == 0:
        print(f"step {count}: validation loss {loss:.3f}, test loss {log_loss(model, test):.3f}")
