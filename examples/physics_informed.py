"""Train a network to solve a boundary value problem, by the equation alone.

The equation is u'' = source on [-1, 1], with u = 0 at both ends. The loss holds the network's
second derivative, so its gradient takes a third and the solver's Hessian a fourth.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import scg_jax


def exact(x):
    return np.sin(np.pi * x) + 0.3 * np.sin(4 * np.pi * x)


def source(x):
    return -(np.pi**2) * (np.sin(np.pi * x) + 4.8 * np.sin(4 * np.pi * x))


def solution(layers, x):
    hidden = x[None]
    for layer in layers:
        output = hidden @ layer["weights"] + layer["bias"]
        hidden = jnp.tanh(output)
    return (1 - x**2) * output[0]  # which is 0 at both ends


def loss(layers, points, wanted):
    second_derivative = jax.grad(jax.grad(solution, 1), 1)
    return jnp.mean((jax.vmap(second_derivative, (None, 0))(layers, points) - wanted) ** 2)


rng = np.random.default_rng(0)
layers = [
    {"weights": rng.normal(size=(n, m)) / n**0.5, "bias": np.zeros(m)}
    for n, m in itertools.pairwise([1, 20, 20, 1])
]
points = np.linspace(-1, 1, 128)
data = (points, source(points))

# A network has no isolated minimum to stop at, so the budget ends the training.
began, start = time.perf_counter(), layers
for maxiter in (200, 1000, 2000):  # each call goes on from the last, with the same programs
    result = scg_jax.minimize(loss, start, data, maxiter=maxiter)
    start = result.state
    print(f"iteration {result.nit}: loss {result.fun:.1e}, {time.perf_counter() - began:.1f} s")

between = np.linspace(-1, 1, 1001)
found = jax.vmap(solution, (None, 0))(result.x, between)
print(f"largest error in u: {np.abs(found - exact(between)).max():.1e}")
