"""Find the most stable shape of a cluster of 38 atoms, which random starts all but never reach.

Nearly every path downhill leads to a shape built on the icosahedron. The lowest is of another kind,
a truncated octahedron.
"""

import time

import jax.numpy as jnp
import numpy as np

import scg_jax

ATOMS = 38
PUBLISHED_LOWEST_ENERGY = -173.928427  # Wales and Doye, 1997


def energy(positions):
    """Lennard and Jones's: each pair repels when close, and attracts when apart."""
    same = np.eye(ATOMS)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in positions.T)
    inverse_sixth = (1 - same) / (squares + same) ** 3
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


began = time.perf_counter()
start = np.random.default_rng(0).uniform(-2, 2, (ATOMS, 3))
found = scg_jax.basin_hopping(energy, start, hops=50_000, target=PUBLISHED_LOWEST_ENERGY)

print("Each row is a stable shape: fun is its energy, and count is how often a hop arrived there.")
print("All are undetermined, as a cluster can be moved and turned.", end="\n\n")
print(found, end="\n\n")
print(f"lowest energy: {found.best().fun:.6f}")
print(f"published:     {PUBLISHED_LOWEST_ENERGY:.6f} (float32 holds seven digits)")
print(f"seconds, compilation included: {time.perf_counter() - began:.0f}")
