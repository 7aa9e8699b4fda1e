"""Single solves and batches on whatever device JAX finds, beside the peers that run there too.

Usage: python benchmarks/device.py [single_solves | beside_peers ...]
"""

import measure
import wall_time
from batches import beside_peers

ON_DEVICE = ("optax.lbfgs", "optimistix LBFGS", "optimistix CG", "jaxopt CG")


def single_solves() -> None:
    wall_time.tabulate(ON_DEVICE)


if __name__ == "__main__":
    measure.run_parts(single_solves, beside_peers)
