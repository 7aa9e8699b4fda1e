"""What a measurement of the Hessian says about a point, in the unit of its gradient."""

from typing import NamedTuple

from jax import Array

from scg_jax._solver.curvature.plan import T
from scg_jax._solver.curvature.products import Tally
from scg_jax._vector import Vector

# A curvature c'Hc is compared with the sum of H_ii c_i^2, whose rounding errors it inherits.
CLEAR = T("CLEAR", 16)  # roundings, beyond which a curvature is real
FLATTEST = T("FLATTEST", 0.01)  # roundings: what a smaller one is taken for, in the worst case


class Model(NamedTuple):
    gain: Array  # how much a Newton step could lower f
    least_gain: Array  # the same, were every doubtful curvature as large as it might be
    direction: Vector  # that step; or, where it gains nothing, the way off a saddle
    bend: Array  # the curvature along the way off a saddle, or 0 if there is none
    stiffness: list[Array]  # about |H_ii|
    undetermined: Array  # whether some direction has no clear curvature
    complete: Array  # False if the evaluations ran out, or the products were not finite
    tally: Tally
    factor: Array | None = None  # F, where F'F is near the inverse of |H|
