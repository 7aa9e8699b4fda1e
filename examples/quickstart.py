"""Relax a cluster of 13 Lennard-Jones atoms from many random starts at once."""

import jax.numpy as jnp

import scg_jax

ATOMS = 13
PUBLISHED_LOWEST_ENERGY = -44.326801  # an icosahedron


def energy(positions):
    first, second = jnp.triu_indices(ATOMS, k=1)
    inverse_sixth = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


starts = scg_jax.sample_starts(-1.0, jnp.ones((ATOMS, 3)), count=1024)
batch = scg_jax.multistart(energy, starts)
best = batch.best()

# Turning a cluster or swapping its atoms changes x but not the energy, so group by value.
print(batch.minima(by="fun"), end="\n\n")
print(f"lowest energy: {best.fun:.6f} in {best.fun.dtype}")
print(f"published:     {PUBLISHED_LOWEST_ENERGY:.6f}")
