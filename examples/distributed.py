"""Share a batch, and then a global search, among processes that may be on different machines.

Run it once for each process, with the address of the first:

    python examples/distributed.py 127.0.0.1:9911 2 0 &
    python examples/distributed.py 127.0.0.1:9911 2 1
"""

import argparse

import jax
import jax.numpy as jnp

import scg_jax


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def rippled(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def solve(devices):
    starts = scg_jax.sample_starts([-5, -5], [5, 5], count=1001)  # the same in every process
    return scg_jax.multistart(himmelblau, starts, devices=devices)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("coordinator", help="host:port of process 0")
    parser.add_argument("processes", type=int, help="how many there are")
    parser.add_argument("process", type=int, help="which one this is, from 0")
    parser.add_argument("--save", help="a .npy file for the points that the starts end at")
    options = parser.parse_args()

    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.process,
        coordinator_bind_address=options.coordinator,
    )
    batch = solve(jax.devices())
    if options.save:
        jnp.save(options.save, batch.x)
    found = scg_jax.basin_hopping(rippled, jnp.full(5, 4.0), target=0, devices=jax.devices())
    if jax.process_index() == 0:
        print(batch.minima(), end="\n\n")
    print(f"Process {jax.process_index()} has {found.best().fun:.4f} after {found.hops} hops.")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
