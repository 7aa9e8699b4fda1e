"""What a model says of its point beside the noise there, in the user's unit of f.

Rounding x leaves f above its minimum by some eps^2 xhx, where xhx is the sum of H_ii x_i^2. That
bounds the noise in all directions together, and one stiff variable can make it huge. So whatever
concerns the other variables is judged by the `typical_xhx` instead, or by the rounding of f alone.
"""

import dataclasses
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._solver.curvature.model import ModelScalars
from scg_jax._solver.curvature.sizes import NEAR_ZERO, NOISY_STEP, POLISHED, Shares, Sizes
from scg_jax._solver.iterate import Scalars
from scg_jax._solver.stopping import noise

CAUTION = 4  # the noise level is an upper bound, so a hidden gain must stay this far below it
NOISY_GAIN = 1e-6  # relative to f: how near a minimum a noisy objective must have come
LONG_STEP = 0.01  # relative to x


@dataclasses.dataclass(frozen=True)
class Evidence:
    """All that a solve with a gtol needs, which takes the variables together."""

    scalars: Scalars
    model: ModelScalars
    sizes: Sizes

    @cached_property
    def fun(self) -> Array:
        return self.scalars.fun.astype(self.scalars.precision.dtype)

    @cached_property
    def gain(self) -> Array:
        return self.model.gain * self._unit

    @cached_property
    def xhx(self) -> Array:
        measured = self.sizes.x * self._unit
        return jnp.where(self.model.complete, measured, self.scalars.examination.xhx)

    @cached_property
    def typical_xhx(self) -> Array:
        return self.xhx

    @cached_property
    def level(self) -> Array:
        return noise.at_minimum(self.scalars, self.xhx)

    @cached_property
    def own_level(self) -> Array:
        return noise.of_f_alone(self.scalars)

    @cached_property
    def valley_gain(self) -> Array:
        """What directions without clear curvature may hide."""
        hidden = CAUTION * self.model.hidden_gain * self._unit
        return jnp.where(self._is_all_noise(CAUTION**2 * self._shared_xhx), 0, hidden)

    @cached_property
    def hidden_gain(self) -> Array:
        """That, and what an unfinished CG may, which has shown nothing to be flat."""
        unsolved = CAUTION * self.model.unsolved_gain * self._unit
        return self.valley_gain + jnp.where(
            self._is_all_noise(self._shared_xhx / CAUTION**2), 0, unsolved
        )

    @cached_property
    def is_gain_credible(self) -> Any:
        return np.True_

    @cached_property
    def gradient_is_noise(self) -> Array:
        """Along the Newton step. It still shows the way when f has long become too coarse to."""
        rounding = noise.in_slope(self.scalars, self.sizes.step * self._unit) / 2
        rounding += 4 * noise.least_gain(self.scalars, self.xhx)
        return self.gain <= rounding + self.scalars.precision.tiny

    @cached_property
    def is_on_concave_slope(self) -> Array:
        """As beside a pole. Rounding x explains a slope only where f curves up."""
        gain = self.model.concave_gain * self._unit
        is_noise = (gain <= self.own_level) | self._is_slight(gain)
        return ~(is_noise | self._is_all_noise(self.typical_xhx))

    @cached_property
    def is_step_slight(self) -> Array:
        floor = NOISY_STEP**4 * self._felt_xhx + self._near_zero
        return self._is_within(self.sizes.step_beyond_noise, floor)

    @cached_property
    def is_near(self) -> Array:
        """Searches fail this near a minimum if f is noisier than its dtype, or g a little off."""
        return self.is_step_slight | self._is_slight(self.gain)

    @cached_property
    def drop(self) -> Array:
        """How much lower f is than at any earlier examination."""
        return self.scalars.examination.fun - self.fun

    @cached_property
    def has_fallen(self) -> Array:
        """By more than its likely noise."""
        level, is_refining = self.level / CAUTION**2, self.scalars.examination.is_refining
        return self.drop > jnp.where(is_refining, jnp.minimum(level, self.own_level), level)

    @cached_property
    def has_run_away(self) -> Array:
        """Whether x has grown until rounding stopped it, with f falling as steeply as ever."""
        monitor, eps = self.scalars.monitor, self.scalars.precision.eps
        grown = self.sizes.largest_x * eps**0.5 > jnp.maximum(monitor.start_size, 1)
        steep = self.sizes.sensitivity * self._unit >= 0.5 * (monitor.start_fun - self.fun)
        return grown & steep & (self.fun < -jnp.abs(monitor.start_fun))

    @property
    def _unit(self) -> Array:
        return self.scalars.line.unit

    @cached_property
    def _shared_xhx(self) -> Array:
        """Halfway between the two, as variables near 0 pull the typical one far down."""
        return jnp.sqrt(self.xhx) * jnp.sqrt(self.typical_xhx)

    @cached_property
    def _felt_xhx(self) -> Array:
        return self.xhx

    @cached_property
    def _near_zero(self) -> Array:
        share = self.scalars.precision.roundings(NEAR_ZERO)
        return share**2 * (self._felt_xhx + jnp.abs(self.fun))

    def _is_within(self, rest: Array, floor: Array) -> Array:
        """A share of each variable; the `rest` of the step is in those that are near 0."""
        return (rest * self._unit <= floor) & (self.model.gain < jnp.inf)

    def _is_slight(self, gain: Array) -> Array:
        fallen = self.scalars.monitor.start_fun - self.fun  # a constant in f is no scale
        return gain <= NOISY_GAIN * jnp.minimum(jnp.abs(self.fun), fallen)

    def _is_all_noise(self, xhx: Array) -> Array:
        """An f that has fallen to what rounding x leaves is taken to end there, like a misfit."""
        precision, size = self.scalars.precision, jnp.abs(self.fun)
        start = self.scalars.monitor.start_fun
        is_low = (self.fun < NOISY_STEP * start) & (self.fun >= -precision.eps * start)
        is_low &= self.model.hidden_gain < jnp.inf  # a slope with no curvature at all
        return is_low & (size <= precision.eps**2 * xhx + precision.tiny / precision.eps)


class EvidenceByVariable(Evidence):
    """What a success without a gtol rests on: the rounding that reaches each variable."""

    @cached_property
    def typical_xhx(self) -> Array:
        return self._part_of_xhx(self._shares.typical_xhx)

    @cached_property
    def typical_level(self) -> Array:
        return self._level_at(self.typical_xhx)

    @cached_property
    def open_gain(self) -> Array:
        """The part in variables that the step moves by far more than their own rounding."""
        return jnp.minimum(self.gain, jnp.abs(self._shares.open_slope) * self._unit / 2)

    @cached_property
    def may_hide_gain(self) -> Array:
        """Were it not that f has fallen to its noise."""
        return (self.model.hidden_gain + self.model.unsolved_gain) * self._unit > self.level

    @cached_property
    def is_gain_credible(self) -> Array:
        """As noise. What stiff variables cause in the others cannot exceed f, as in a misfit."""
        allowed = CAUTION * self.typical_level + 2 * jnp.abs(self.fun)
        return self.open_gain + self.hidden_gain <= allowed

    @cached_property
    def is_open_gain_noise(self) -> Array:
        """By the rounding that reaches those variables. At a spike, that of its centre does not."""
        return self.open_gain <= CAUTION**2 * self._level_at(self._felt_xhx)

    @cached_property
    def is_polished(self) -> Array:
        floor = self.scalars.precision.roundings(POLISHED) ** 2 / 16 * self.xhx
        return self._is_within(self.sizes.step_beyond_polish, floor)

    @cached_property
    def is_resolved(self) -> Array:
        """Each variable on its own terms, and by a step that was not cut short for a stiff one."""
        is_solved = self.model.unsolved_gain * self._unit <= self._level_at(self._shared_xhx)
        return self._is_within(self._shares.open_step, self._near_zero) & is_solved

    @cached_property
    def is_step_long(self) -> Array:
        return self.sizes.step * self._unit > LONG_STEP**2 * (self.xhx + jnp.abs(self.fun))

    @cached_property
    def has_vanished(self) -> Array:
        return noise.has_collapsed(self.scalars, self._shares.has_shrunk)

    @property
    def _shares(self) -> Shares:
        assert self.sizes.shares is not None
        return self.sizes.shares

    @cached_property
    def _felt_xhx(self) -> Array:
        return self._part_of_xhx(self._shares.felt_xhx)

    def _part_of_xhx(self, part: Array) -> Array:
        return jnp.minimum(part * self._unit, self.xhx)

    def _level_at(self, xhx: Array) -> Array:
        return self.own_level + noise.from_xhx(self.scalars, xhx)
