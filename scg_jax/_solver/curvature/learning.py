"""The preconditioner that the solver makes for itself: its start, and its upkeep after a step.

The upkeep is no part of an iteration, which it would slow down even by being skipped. An iteration
only raises the flag `busy`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from scg_jax import _flat
from scg_jax._methods.spectral import SCG
from scg_jax._solver.advance import Move
from scg_jax._solver.curvature import diagonal, factor
from scg_jax._solver.curvature.plan import Plan
from scg_jax._solver.iterate import NEVER, Factor, Iterate, Learned, Scalars, code
from scg_jax._solver.metric import STORED
from scg_jax._solver.settings import Settings
from scg_jax._solver.steering.plain import Steering


def prepare(point: Iterate, steering: Steering, plan: Plan) -> Iterate:
    """The iterate with blank room for what the steering and the plan carry, and no more."""
    point = steering.prepare(point)
    if not plan.learns:
        return point
    state, x, dtype = point.scalars, point.x, point.scalars.precision.dtype
    if plan.windows:
        learned = Learned([jnp.ones_like(leaf, STORED) for leaf in x], diagonal.blank_window(x))
    else:
        learned = Learned(diagonal.from_start(x, state.precision))
        size = point._replace(learned=learned).metric.largest(x, dtype)
        state = dataclasses.replace(state, watch=state.watch._replace(size=size))
    if plan.dense:
        roots = jnp.sqrt(_flat.flatten_sizes(learned.diagonal, x, dtype))
        learned = learned._replace(factor=Factor(jnp.diag(roots), 0 * roots))
    learning = state.learning._replace(
        rescale_at=code(diagonal.FIRST_WINDOW if plan.windows else NEVER),
        measure_at=code(plan.first),
        factor_from=code(plan.factor_from),
    )
    return point._replace(learned=learned, scalars=dataclasses.replace(state, learning=learning))


def is_busy(state: Scalars, settings: Settings) -> Array:
    """Whether the step that led here, or the next, has something to teach."""
    busy, plan = jnp.asarray(False), settings.plan
    if plan.learns and plan.windows:
        busy |= diagonal.takes_last_step(state) | diagonal.takes_next_step(state)
    if plan.learns and plan.dense:
        busy |= factor.is_in_use(state)
    return busy


def learn(point: Iterate, move: Move, settings: Settings) -> tuple[Iterate, Move]:
    """It changes nothing unless the iterate is `busy`."""
    if point.learned is None:
        return point, move
    assert isinstance(settings.method, SCG)
    face = settings.region.face(point.x, point.gradient)
    if settings.plan.dense:
        # With many variables the windows come here far more often than the factor is in use.
        point, move = factor.steer(point, move, face, settings.method, rarely=settings.plan.windows)
    if settings.plan.windows:
        point = diagonal.sample(point, move, face)
    state = point.scalars
    return point._replace(scalars=dataclasses.replace(state, busy=state.busy & False)), move


def restore_factor(point: Iterate, blank: Iterate) -> Iterate:
    """Where a batch has dropped the factor from its results, have it measured again at once."""
    if not (point.learned and blank.learned) or point.learned.factor or not blank.learned.factor:
        return point
    state = point.scalars
    learning = state.learning._replace(
        factor_from=jnp.full_like(state.nit, NEVER),
        measure_at=jnp.where(factor.is_in_use(state), 0, state.learning.measure_at),
    )
    return point._replace(
        learned=point.learned._replace(factor=blank.learned.factor),
        scalars=dataclasses.replace(state, learning=learning),
    )
