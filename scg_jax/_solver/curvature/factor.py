"""Directions from a dense preconditioner P = F'F, which every step keeps current.

A Hessian that is kept as it was measured soon does harm, so each modified secant pair updates P,
by the BFGS formula. Then P z = s, for which the paper's rule has theta = 1 and beta = 0.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from scg_jax._core import flattening, vectors
from scg_jax._core.branch import update_if
from scg_jax._core.flattening import each_row, mix_rows
from scg_jax._core.reduce import ROW
from scg_jax._core.vectors import Product, Vector
from scg_jax._methods.base import Method
from scg_jax._methods.secant import weighted_mu
from scg_jax._solver.direction.advance import first_step
from scg_jax._solver.iterate import Factor, PackedIterate, PackedScalars, Scalars
from scg_jax._solver.region import Face
from scg_jax._solver.search.line_search import Phase
from scg_jax._solver.settings import Settings


def from_diagonal(entries: list[Array], x: Vector, dtype: Any) -> Factor:
    roots = jnp.sqrt(flattening.flatten_sizes(entries, x, dtype))
    return Factor(jnp.diag(roots), 0 * roots)


def is_in_use(scalars: Scalars) -> Array:
    return scalars.nit >= scalars.learning.factor_from


def update_direction(
    packed: PackedIterate, face: Face, settings: Settings, rarely: bool
) -> PackedIterate:
    """Take in the step that led here, and turn the direction into -P g."""
    point = packed.open()
    scalars, learned, dtype = point.scalars, point.learned, point.scalars.precision.dtype
    assert learned is not None and learned.factor is not None
    root = jnp.sqrt(scalars.line.unit)
    gradient = root * flattening.flatten(face.keep(point.gradient), dtype)

    def update(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
        factor = _update(carry[0], gradient, packed.scalars, settings.method)
        return factor, mix_rows(factor.gradient, factor.matrix)

    carry = (learned.factor, gradient)
    factor, flat = update_if(_is_due(scalars), update, carry) if rarely else update(carry)
    h = face.admit(flattening.unflatten(root * flat, point.x))
    u = [factor.gradient]
    pair = Product(u, u) if face.is_whole else Product(point.gradient, h)
    gh, hh = vectors.together(dtype, pair, Product(h, point.metric.over_diagonal(h)), up_to=ROW)

    def is_usable(scalars: Scalars, gh: Array, hh: Array) -> Array:
        return _is_due(scalars) & (scalars.step.phase != Phase.FAILED) & (gh > 0) & (hh < jnp.inf)

    def aim(scalars: Scalars, gh: Array, hh: Array) -> Scalars:
        is_warm = scalars.step.phase == Phase.ACCEPTED
        if settings.outer is not None:  # a new round starts where the factor was learned
            is_warm |= scalars.nit > scalars.learning.factor_from
        guess = jnp.where(is_warm, 1, first_step(scalars, hh))
        line = scalars.line._replace(slope=-gh, dd=hh, guess=guess)
        step = scalars.step._replace(theta=jnp.ones_like(gh), beta=jnp.zeros_like(gh))
        aimed = dataclasses.replace(scalars, line=line, step=step)
        return vectors.select(is_usable(scalars, gh, hh), aimed, scalars).without_update_due()

    direction = vectors.select(is_usable(scalars, gh, hh), [-leaf for leaf in h], point.direction)
    point = point._replace(direction=direction, learned=learned._replace(factor=factor))
    return PackedIterate.of(point, packed.scalars.updated(aim, gh, hh, when=scalars.update_due))


def _is_due(scalars: Scalars) -> Array:
    return scalars.update_due & is_in_use(scalars)


class _Weights(NamedTuple):
    """F+ = scale F + c s', where c = on_old g + on_new g+ and s = F' (along g)."""

    usable: Array
    scale: Array
    on_old: Array
    on_new: Array
    along: Array
    slope: Array  # s'g+


def _update(factor: Factor, gradient: Array, scalars: PackedScalars, method: Method) -> Factor:
    old, new = factor.gradient, each_row(factor.matrix, gradient)
    pairs = (Product([a], [b]) for a, b in ((old, old), (old, new), (new, new)))
    products = vectors.together(old.dtype, *pairs, up_to=ROW)
    weights = scalars.derive(partial(_weights, method), products).open()
    change, step = (
        jnp.where(weights.usable, vector, 0)
        for vector in (weights.on_old * old + weights.on_new * new, weights.along * old)
    )
    matrix = weights.scale * factor.matrix + change[:, None] * mix_rows(step, factor.matrix)[None]
    new = weights.scale * new + weights.slope * change
    return Factor(matrix, jnp.where(_is_due(scalars.open()), new, old))


def _weights(method: Method, scalars: Scalars, products: list[Array]) -> _Weights:
    """In the variables u of x = F'u, the pair is s = -alpha g and z = g+ - shrink g."""
    (length, cross, gg), step, alpha = products, scalars.step, scalars.step.alpha
    t = weighted_mu(step.mu, method.traits.secant_order, method.traits.negative_mu_weight)
    shrink = 1 + t / (alpha * length)
    ss, sz = alpha**2 * length, alpha * (shrink * length - cross)
    on_old = shrink / sz - alpha / (jnp.sqrt(sz) * jnp.sqrt(ss))

    # A step that a bound has bent, or that went along another direction, is not F's.
    accepted = _is_due(scalars) & (step.phase == Phase.ACCEPTED)
    usable = accepted & (jnp.abs(step.old_slope + length) <= 0.1 * length)
    usable &= (sz > 0) & jnp.isfinite(on_old * gg)
    # A factor that was not measured takes its scale from the step before its first use.
    is_first = accepted & (scalars.nit == scalars.learning.factor_from)
    scale = jnp.sqrt(jnp.where(is_first & ~usable, alpha / scalars.line.unit, 1))
    return _Weights(usable, scale, on_old, -1 / sz, -alpha, jnp.where(usable, -alpha * cross, 0))
