"""Directions from a dense preconditioner P = F'F, which every step keeps current.

A Hessian that is kept as it was measured soon does harm, so each modified secant pair updates P,
by the BFGS formula. Then P z = s, for which the paper's rule has theta = 1 and beta = 0.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, vectors
from scg_jax._core.branch import update_if
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import total
from scg_jax._core.vectors import Vector
from scg_jax._methods.base import Method
from scg_jax._methods.secant import weighted_mu
from scg_jax._solver.direction.advance import StepRecord, first_step
from scg_jax._solver.iterate import Factor, Iterate, Scalars
from scg_jax._solver.region import Face
from scg_jax._solver.search.line_search import Phase


def from_diagonal(entries: list[Array], x: Vector, dtype: Any) -> Factor:
    roots = jnp.sqrt(flattening.flatten_sizes(entries, x, dtype))
    return Factor(jnp.diag(roots), 0 * roots)


def is_in_use(scalars: Scalars) -> Array:
    return scalars.nit >= scalars.learning.factor_from


def update_direction(
    point: Iterate, step_record: StepRecord, face: Face, method: Method, rarely: bool
) -> tuple[Iterate, StepRecord]:
    """Take in the step that led here, and turn the direction into -P g."""
    scalars, learned, dtype = point.scalars, point.learned, point.scalars.precision.dtype
    assert learned is not None and learned.factor is not None
    wanted, root = scalars.update_due & is_in_use(scalars), jnp.sqrt(scalars.line.unit)
    gradient = root * flattening.flatten(face.keep(point.gradient), dtype)

    def update(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
        factor = _update(carry[0], gradient, step_record, scalars, wanted, method)
        return factor, mix_rows(factor.gradient, factor.matrix)

    carry = (learned.factor, gradient)
    factor, flat = update_if(wanted, update, carry) if rarely else update(carry)
    h = face.admit(flattening.unflatten(root * flat, point.x))
    gh = total(factor.gradient**2)
    if not face.is_whole:
        gh = vectors.dot(point.gradient, h, dtype)
    hh = point.metric.of_steps(h, h, dtype)

    usable = wanted & (step_record.phase != Phase.FAILED) & (gh > 0) & (hh < jnp.inf)
    guess = jnp.where(step_record.phase == Phase.ACCEPTED, 1, first_step(scalars, hh))
    line = scalars.line._replace(slope=-gh, dd=hh, guess=guess)
    line, direction = vectors.select(
        usable, (line, [-leaf for leaf in h]), (scalars.line, point.direction)
    )
    point = point._replace(
        direction=direction,
        learned=learned._replace(factor=factor),
        scalars=dataclasses.replace(scalars, line=line),
    )
    theta, beta = jnp.where(usable, 1, step_record.theta), jnp.where(usable, 0, step_record.beta)
    return point, step_record._replace(theta=theta, beta=beta)


def _update(
    factor: Factor,
    gradient: Array,
    step_record: StepRecord,
    scalars: Scalars,
    wanted: Array,
    method: Method,
) -> Factor:
    """In the variables u of x = F'u, the pair is s = -alpha g and z = g+ - shrink g."""
    alpha, old, new = step_record.alpha, factor.gradient, each_row(factor.matrix, gradient)
    length, cross, gg = total(jnp.stack([old * old, old * new, new * new]), axis=1)
    shrink = 1 + weighted_mu(
        step_record.mu, method.traits.secant_order, method.traits.negative_mu_weight
    ) / (alpha * length)
    ss, sz = alpha**2 * length, alpha * (shrink * length - cross)
    on_old = shrink / sz - alpha / (jnp.sqrt(sz) * jnp.sqrt(ss))

    # A step that a bound has bent, or that went along another direction, is not F's.
    accepted = wanted & (step_record.phase == Phase.ACCEPTED)
    usable = accepted & (jnp.abs(step_record.old_slope + length) <= 0.1 * length)
    usable &= (sz > 0) & jnp.isfinite(on_old * gg)
    # A factor that was not measured takes its scale from the step before its first use.
    is_first = accepted & (scalars.nit == scalars.learning.factor_from)
    scale = jnp.sqrt(jnp.where(is_first & ~usable, alpha / scalars.line.unit, 1))
    weights = jnp.where(usable, jnp.stack([on_old, -1 / sz, -alpha, -alpha * cross]), 0)
    on_old, on_new, along, slope = weights
    change, step = (jnp.where(usable, v, 0) for v in (on_old * old + on_new * new, along * old))
    matrix = scale * factor.matrix + change[:, None] * mix_rows(step, factor.matrix)[None]
    return Factor(matrix, jnp.where(wanted, scale * new + slope * change, old))
