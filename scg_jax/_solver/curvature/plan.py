"""Decides, before compiling, what a solve may learn, and when it can afford its Hessian."""

import dataclasses
from functools import partial
from typing import Any

import jax

from scg_jax._core import flattening
from scg_jax._core.static_tree import type_of
from scg_jax._core.vectors import Vector
from scg_jax._inputs.squares import SquaresOutline
from scg_jax._methods.base import Method
from scg_jax._solver.iterate import NEVER, as_int32

ALWAYS_DENSE, NEVER_DENSE = 128, 1024  # real variables
FEW = 32  # with no more than this, the Hessian is measured before the steps could show a scale
TINY = 16  # and with no more than this, secant updates alone make a good factor
_NEVER = as_int32(NEVER)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=("first", "period"),  # which depend on the objective, as no shared program may
    meta_fields=(
        "learns",
        "models",
        "dense",
        "costly",
        "windows",
        "factor_from",
        "damps",
        "ends_at_root",
    ),
)
@dataclasses.dataclass(frozen=True)
class CurvaturePlan:
    learns: bool  # whether the solver makes its own preconditioner
    models: bool  # and whether it may step to a point without evaluating there
    dense: bool = False  # whether n by n matrices are affordable
    costly: bool = False  # and yet dear beside an easy solve
    windows: bool = True  # whether to learn a diagonal from the steps
    first: Any = _NEVER  # the iterations before the first measurement, if no stall comes sooner
    period: Any = _NEVER  # and between measurements
    factor_from: int = NEVER  # the iteration from which secant updates begin without one
    damps: bool = False  # whether directions come from the Jacobian of some residuals
    ends_at_root: bool = False  # whether those are so few that they may all vanish

    @property
    def keeps_damped_factor(self) -> bool:
        """Whether that gives the dense factor, or only one step."""
        return self.damps and self.factor_from == 0


def plan_for(x: Vector, method: Method, preconditioned: bool, work: int = 0) -> CurvaturePlan:
    """`work` is that of one value of the objective, as its `JaxprSummary` counts it."""
    n = flattening.size(x)
    learns = method.traits.learns_preconditioner and not preconditioned
    models = not method.traits.keeps_rounding
    # An objective that treats each variable alone gains little from a matrix, and is far cheaper.
    affordable = n <= ALWAYS_DENSE or (n <= NEVER_DENSE and work >= n * max(16, n / 64))
    if not affordable or any(any(type_of(leaf).sharding.spec) for leaf in x):
        return CurvaturePlan(learns, models)
    # A measurement's cost, in iterations: n products, and the work on its matrices.
    cost = n + 3 * n**3 // (3 * work + 20 * n + 500)
    first, period = as_int32(n + cost + 10), as_int32(3 * n + cost + 30)
    if n > FEW:
        return CurvaturePlan(learns, models, True, n > ALWAYS_DENSE, first=first, period=period)
    models &= not learns  # the factor soon takes over, and wants evaluated gradients
    plan = CurvaturePlan(learns, models, dense=True, windows=False, first=first, period=period)
    if n > TINY:
        return plan
    # CG has by then had the steps that a quadratic takes.
    return dataclasses.replace(plan, first=period, factor_from=n + 2)


def with_jacobian(plan: CurvaturePlan, n: int, squares: SquaresOutline) -> CurvaturePlan:
    """The Jacobian takes the place of what the steps would teach, and of early measurements."""
    rows = squares.rows
    if n > max(rows, ALWAYS_DENSE):  # the Hessian is mostly 0, and far dearer than JJ'
        plan = CurvaturePlan(plan.learns, plan.models)
    factor_from = 0 if plan.dense and n <= rows else NEVER
    return dataclasses.replace(
        plan,
        models=False,
        windows=False,
        first=plan.period,
        factor_from=factor_from,
        damps=True,
        ends_at_root=n > rows and not squares.is_robust,
    )
