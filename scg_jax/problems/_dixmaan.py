"""The twelve functions of Dixon and Maany: one formula with different weights."""

import jax.numpy as jnp
from jax import Array

from scg_jax.problems._definition import Definition, define, indices


def _variant(letter: str, chain_weight: float, cross_weight: float, grading: int) -> Definition:
    def formula(x: Array) -> Array:
        third = len(x) // 3
        grade = (indices(x) / len(x)) ** grading
        chain = jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2) if chain_weight else 0
        near = jnp.sum(x[:-third] ** 2 * x[third:] ** 4)
        far = jnp.sum(grade[:third] * x[:third] * x[-third:])
        return 1 + jnp.sum(grade * x**2) + chain_weight * chain + cross_weight * (near + far)

    formula.__name__ = formula.__qualname__ = f"dixmaan{letter}"
    # Implementations of the collection differ from CUTE, followed here, in the chain term.
    doubtful = chain_weight > 0
    return define(start=2, minimum=1, minimizer=0, multiple_of=3, doubtful=doubtful)(formula)


dixmaana = _variant("a", 0, 0.125, grading=0)
dixmaanb = _variant("b", 0.0625, 0.0625, grading=0)
dixmaanc = _variant("c", 0.125, 0.125, grading=0)
dixmaand = _variant("d", 0.26, 0.26, grading=0)
dixmaane = _variant("e", 0, 0.125, grading=1)
dixmaanf = _variant("f", 0.0625, 0.0625, grading=1)
dixmaang = _variant("g", 0.125, 0.125, grading=1)
dixmaanh = _variant("h", 0.26, 0.26, grading=1)
dixmaani = _variant("i", 0, 0.125, grading=2)
dixmaanj = _variant("j", 0.0625, 0.0625, grading=2)
dixmaank = _variant("k", 0.125, 0.125, grading=2)
dixmaanl = _variant("l", 0.26, 0.26, grading=2)
