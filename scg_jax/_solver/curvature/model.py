"""What a measurement of the Hessian says about a point, in the unit of its gradient."""

from typing import Any, NamedTuple

from jax import Array

from scg_jax._solver.curvature.plan import T
from scg_jax._solver.curvature.products import Tally
from scg_jax._solver.iterate import Factor
from scg_jax._solver.metric import Metric
from scg_jax._vector import Vector

# A curvature c'Hc is compared with the sum of H_ii c_i^2, whose rounding errors it inherits.
CLEAR = T("CLEAR", 16)  # roundings, beyond which a curvature is real
FLATTEST = T("FLATTEST", 0.01)  # roundings: what a smaller one is taken for, in the worst case


class Model(NamedTuple):
    gain: Array  # how much a Newton step could lower f
    least_gain: Array  # the same, were every doubtful curvature as large as it might be
    direction: Vector  # that step; or, where it gains nothing, the way off a saddle
    bend: Array  # the curvature along the way off a saddle, or 0 if there is none
    metric: Metric
    stiffness: Array  # |H_ii| is about this over the metric's D_i
    undetermined: Array  # whether some direction has no clear curvature
    complete: Array  # False if the evaluations ran out, or the products were not finite
    tally: Tally
    factor: Factor | None = None
    has_factor: Any = False

    def energy(self, step: Vector) -> Array:
        """The sum of |H_ii| s_i^2, which does not depend on the units of x."""
        return self.stiffness * self.metric.of_steps(step, step, self.stiffness.dtype)
