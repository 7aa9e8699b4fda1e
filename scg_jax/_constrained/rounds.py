"""The method of multipliers, as the outer loop that the solver's stages consult."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._constrained import review, watch
from scg_jax._constrained.duals import Duals, Visit, first_duals
from scg_jax._constrained.lagrangian import Lagrangian, Real
from scg_jax._constrained.penalty import Penalty, Rows, Standing
from scg_jax._core import vectors
from scg_jax._core.reduce import total
from scg_jax._core.status import Status
from scg_jax._solver import starting
from scg_jax._solver.iterate import Iterate, PackedIterate
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria

WALL = 8 * watch.LOST  # reaches beyond a limit


@dataclasses.dataclass(frozen=True)
class Rounds:
    penalty: Penalty

    def objective_at(self, point: PackedIterate, objective: Any) -> Lagrangian:
        duals: Duals = point.vectors.outer
        progress = duals.progress.open()
        offset, share = progress.offset, (~progress.is_restoring).astype(progress.offset.dtype)

        def is_out(rows: Rows) -> Array:
            return total(watch.squares(jnp.maximum(rows.excess, 0), duals.scales)) > WALL**2

        return Lagrangian(
            objective, self.penalty.terms, duals.shifts, duals.weights, is_out, offset, share
        )

    def settings_at(self, point: PackedIterate, settings: Settings) -> Settings:
        """A gtol ends no round that has a gap, as x would not move however the multipliers did."""
        if settings.tests_curvature:
            return settings
        is_closed = point.vectors.outer.progress.open().is_closed
        gtol = jnp.where(is_closed, settings.termination.gtol, 0)  # type: ignore[attr-defined]
        return dataclasses.replace(settings, limits=settings.limits._replace(gtol=gtol))

    def after_iteration(self, point: PackedIterate, wanted: Array) -> PackedIterate:
        return watch.watch(point, wanted)

    def after_examination(self, point: PackedIterate) -> PackedIterate:
        return watch.hold_back_end(point)

    def review(self, point: PackedIterate, objective: Any, settings: Settings) -> PackedIterate:
        return review.review(point, objective, self.penalty, settings)

    def begin(self, point: Iterate, known: Standing | None = None) -> Iterate:
        """For an iterate of the objective alone. What a file has `known` is only a first guess."""
        zeros = jnp.zeros(self.penalty.size, point.scalars.precision.dtype)
        rows = Rows(zeros, zeros + jnp.inf, zeros, zeros, zeros)
        if known is not None:
            multipliers, excess = (part.astype(zeros.dtype) for part in known[:2])
            rows = rows._replace(excess=excess, multipliers=-multipliers)
        jac = optax.tree.conj(point.gradient)
        point = point._replace(aux=[*point.aux, Real(point.scalars.fun, jac, rows)])
        return point._replace(outer=self._afresh(point))

    def reopen(self, point: Iterate, settings: Settings, outdated: Array | bool = False) -> Iterate:
        """After an end the data may have changed, so the rounds begin again."""
        outdated |= point.outer.progress.open().rounds == 0
        reopened = starting.reopen(
            point, self.settings_at(PackedIterate.of(point), settings), outdated
        )
        goes_on = criteria.is_paused(point.scalars) & jnp.logical_not(outdated)
        old, new = point.outer, self._afresh(point)
        scales = old.scales._replace(reach=new.scales.reach)
        warm = new._replace(scales=scales).with_weights(old.weights)
        new = vectors.select(point.scalars.status == Status.CONVERGED, warm, new)
        return reopened._replace(outer=vectors.select(goes_on, old, new))

    def _afresh(self, point: Iterate) -> Duals:
        visit = Visit(point.x, point.aux)
        known = visit.real.rows.multipliers
        is_sound = (point.scalars.status == Status.CONVERGED) | criteria.is_paused(point.scalars)
        return first_duals(
            visit, jnp.where(is_sound & jnp.isfinite(known), known, 0), self.penalty.eps
        )
