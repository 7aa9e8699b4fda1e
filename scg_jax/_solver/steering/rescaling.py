"""Another steering in a learned metric, and then a dense preconditioner P = F'F, once there is one.

A Hessian that is kept as it was measured soon does harm, so every modified secant pair updates P,
by the BFGS formula. Then P z = s, for which the paper's rule has theta = 1 and beta = 0.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax import _flat, _vector
from scg_jax._branch import update_if
from scg_jax._flat import each_row, mix_rows
from scg_jax._methods.base import Method, Step
from scg_jax._methods.secant import weighted_mu
from scg_jax._methods.spectral import SCG
from scg_jax._solver.curvature import diagonal
from scg_jax._solver.curvature.plan import NEVER, Plan, T
from scg_jax._solver.iterate import Iterate, Learned, code
from scg_jax._solver.metric import STORED
from scg_jax._solver.steering.plain import Arrival, Heading, Steering, Turn


class _Products(NamedTuple):
    base: Any
    dense: Array  # whether h comes from the factor
    gh: Array
    hh: Array


@dataclasses.dataclass(frozen=True)
class Rescaling(Steering):
    base: Steering
    method: SCG
    plan: Plan

    has_metric: ClassVar[bool] = True

    def prepare(self, point: Iterate) -> Iterate:
        point, plan = self.base.prepare(point), self.plan
        state = point.scalars
        learned = Learned(
            diagonal=[jnp.ones_like(leaf, STORED) for leaf in point.x],
            window=diagonal.blank_window(point.x) if plan.windows else None,
            factor=blank_factor(point) if plan.dense else None,
        )
        later = diagonal.FIRST_WINDOW if plan.windows else plan.factor_from
        uneven = diagonal.is_start_uneven(point.x, state.precision) & (state.nit == 0)
        learning = state.learning._replace(
            rescale_at=jnp.where(uneven, 0, code(later)), measure_at=code(min(plan.first, NEVER))
        )
        return point._replace(
            learned=learned, scalars=dataclasses.replace(state, learning=learning)
        )

    def head(self, arrival: Arrival) -> Heading:
        point, heading = arrival.point, self.base.head(arrival)
        learned, state, dtype = point.learned, point.scalars, point.scalars.precision.dtype
        assert learned is not None
        if learned.window is not None:
            learned = learned._replace(window=diagonal.sample(learned.window, arrival))
        if learned.factor is None:
            return heading._replace(learned=learned)

        def precondition(carry: Any) -> Any:
            factor, flat, gh = self._update(carry[0], arrival)
            vector = arrival.face.admit(_flat.unflatten(flat, point.x))
            if not arrival.face.is_whole:
                gh = _vector.dot(arrival.gradient, vector, dtype)
            hh = point.metric.of_steps(vector, vector, dtype)
            dense = state.learning.has_factor & ~arrival.failed & (gh > 0) & (hh < jnp.inf)
            return factor, _vector.select(dense, vector, carry[1]), jnp.stack([dense * gh, hh])

        nothing = jnp.stack([0 * state.course.unit] * 2)
        factor, vector, (gh, hh) = update_if(
            state.learning.has_factor, precondition, (learned.factor, heading.vector, nothing)
        )
        products = _Products(heading.products, gh > 0, gh, hh)
        return Heading(vector, products, heading.pairs, learned._replace(factor=factor))

    def _update(self, factor: Array, arrival: Arrival) -> tuple[Array, Array, Array]:
        """The new factor, P g+ and g+'P g+. The pair is formed in the variables u of x = F'u."""
        state, method, alpha = arrival.point.scalars, self.method, arrival.alpha
        dtype = state.precision.dtype
        old, new = (
            each_row(factor, _flat.flatten(arrival.face.keep(gradient), dtype))
            for gradient in (arrival.point.gradient, arrival.gradient)
        )
        length, s = jnp.sum(old**2), -alpha * old
        ss = alpha**2 * length
        z = new - old + weighted_mu(arrival.mu(), method.m, method._negative_mu_weight) / ss * s
        sz = jnp.sum(s * z)
        # A step that a bound has bent, or that went along another direction, is not F's.
        usable = arrival.accepted & (jnp.abs(arrival.old_slope + length) <= 0.1 * length) & (sz > 0)
        growth = jnp.sqrt(jnp.clip(ss / sz, 1, T("SS", 1)))
        change = growth * (s / (growth * jnp.sqrt(sz) * jnp.sqrt(ss)) - z / sz)
        usable &= jnp.isfinite(jnp.sum(change))
        change, growth = jnp.where(usable, change, 0), jnp.where(usable, growth, 1)
        # A new unit of the gradient calls for the same change in P.
        growth *= jnp.where(arrival.started, jnp.sqrt(state.next_unit / state.course.unit), 1)
        factor = growth * factor + change[:, None] * mix_rows(jnp.where(usable, s, 0), factor)[None]
        new = growth * new + change * jnp.where(usable, jnp.sum(s * new), 0)
        return factor, mix_rows(new, factor), jnp.sum(new**2)

    def turn(self, method: Method, step: Step, carried: tuple[Array, ...], products: Any) -> Turn:
        return self._choose(products, lambda base: self.base.turn(method, step, carried, base))

    def restart(self, step: Step, products: Any) -> Turn:
        return self._choose(products, lambda base: self.base.restart(step, base))

    def guess(self, extrapolated: Array, products: Any) -> Array:
        if not self.plan.dense:
            return self.base.guess(extrapolated, products)
        return jnp.where(products.dense, 1, self.base.guess(extrapolated, products.base))

    def wants_probe(self, carried: tuple[Array, ...]) -> Array | bool:
        return self.base.wants_probe(carried)

    def _choose(self, products: Any, base_turn: Any) -> Turn:
        if not self.plan.dense:
            return base_turn(products)
        turn, one = base_turn(products.base), jnp.ones_like(products.gh)
        dense = Turn(one, 0 * one, -products.gh, products.hh, turn.carried)
        return _vector.select(products.dense, dense, turn)


def blank_factor(point: Iterate) -> Array:
    zeros = jnp.zeros_like(_flat.flatten(point.x, point.scalars.precision.dtype))
    return jnp.broadcast_to(zeros, 2 * zeros.shape)
