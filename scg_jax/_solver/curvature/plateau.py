"""Finds the variables that may lie on a plateau, for a search to look back from."""

import jax.numpy as jnp
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.vectors import Vector
from scg_jax._solver.curvature.model import QuadraticModel
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.region import Face
from scg_jax._solver.stopping import noise

WIDTH = 32  # Newton steps, that a variable takes down an exponential tail before noise stops it
SHARED_BY = 16  # variables; among more, each gets a smaller share of the noise in f


def way_back(point: Iterate, model: QuadraticModel, face: Face, xhx: Array) -> tuple[Vector, Array]:
    """The step to the start, in the variables whose curvature would not show it; and if any do not.

    One that has hardly moved may have started on a plateau, and looks towards 0.
    """
    scalars = point.scalars
    unseen = noise.at_minimum(scalars, xhx) + WIDTH**2 * noise.least_gain(scalars, xhx)
    unseen *= min(1, SHARED_BY / scalars.precision.size) / scalars.line.unit

    def back(origin: Array, x: Array, stiffness: Array) -> Array:
        step = jnp.where(4 * jnp.abs(origin - x) >= jnp.abs(x), origin - x, -x)
        return jnp.where(stiffness * jnp.abs(step).astype(xhx.dtype) ** 2 <= 2 * unseen, step, 0)

    steps = face.keep(list(map(back, point.origin or point.x, point.x, model.stiffnesses)))
    return steps, vectors.max_abs(steps, xhx.dtype) > 0
