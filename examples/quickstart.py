"""Find the shape that a cluster of 13 atoms settles into, from many random starts at once.

The variables are the atoms' 39 coordinates. The objective is their Lennard-Jones energy: each pair
repels when close, and attracts when apart. It has many local minima.
"""

import jax.numpy as jnp

import scg_jax

ATOMS = 13
PUBLISHED_LOWEST_ENERGY = -44.326801  # an icosahedron


def energy(positions):
    first, second = jnp.triu_indices(ATOMS, k=1)
    inverse_sixth = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


print(f"Minimising the energy of {ATOMS} atoms that attract and repel, from 1,024 random starts.")
print("Most of the wait is for JAX to compile.", end="\n\n", flush=True)
starts = scg_jax.sample_starts(-1.0, jnp.ones((ATOMS, 3)), count=1024)
batch = scg_jax.multistart(energy, starts)
best = batch.best()

# Turning a cluster or swapping its atoms changes x but not the energy, so group by value.
print("Each row is a stable shape: fun is its energy, count is how many starts ended there, and")
print("index is the best of those starts. The first row should be the icosahedron.", end="\n\n")
print(batch.minima(by="fun"), end="\n\n")
print(f"lowest energy: {best.fun:.6f} in {best.fun.dtype}")
print(f"published:     {PUBLISHED_LOWEST_ENERGY:.6f} (float32 holds seven digits)")
