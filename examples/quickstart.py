"""Relax a cluster of 13 Lennard-Jones atoms from many random starts at once."""

import jax
import jax.numpy as jnp

import scg_jax

ATOMS = 13
PUBLISHED_LOWEST_ENERGY = -44.326801  # an icosahedron


def energy(positions):
    first, second = jnp.triu_indices(ATOMS, k=1)
    inverse_sixth = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


starts = jax.random.uniform(jax.random.key(0), (256, ATOMS, 3), minval=-1.0, maxval=1.0)
results = jax.vmap(lambda start: scg_jax.minimize(energy, start))(starts)
lowest = jnp.min(results.fun, where=results.success, initial=jnp.inf)

print(results, end="\n\n")
print(f"lowest energy: {lowest:.6f} in {lowest.dtype}")
print(f"published:     {PUBLISHED_LOWEST_ENERGY:.6f}")
