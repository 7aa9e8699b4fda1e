"""Whether the way that a saved solve ended still stands under this call's objective and options."""

import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._core import vectors
from scg_jax._core.status import Status
from scg_jax._core.vectors import Vector
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver.iterate import Iterate
from scg_jax._solver.settings import Settings
from scg_jax._solver.stopping import criteria, noise


def still_stands(saved: Iterate, objective: Evaluator, settings: Settings) -> Array:
    """From two gradients: at x, and a short step downhill, which shows the size of rounding errors.

    A false alarm costs only a short solve from x.
    """
    state, dtype = saved.scalars, saved.scalars.precision.dtype

    def dot_of_sizes(left: Vector, right: Vector) -> Array:
        return vectors.dot(list(map(jnp.abs, left)), list(map(jnp.abs, right)), dtype)

    x, share = settings.region.project(saved.x), state.precision.eps**0.5
    fun, gradient, _ = objective.evaluate(x, state.line.unit)
    near = settings.region.project(_downhill(x, gradient, share))
    y = optax.tree.sub(objective.evaluate(near, state.line.unit).gradient, gradient)
    s, y = optax.tree.sub(near, x), [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in y]

    energy, sensitivity = dot_of_sizes(x, y) / share, dot_of_sizes(x, gradient)
    level = noise.at_minimum(state, energy) + noise.from_rounding_x(state, sensitivity)
    slope_change = dot_of_sizes(x, optax.tree.sub(gradient, saved.gradient))
    is_same = (fun == state.fun) | (jnp.abs(noise.change_to(fun, state)) <= level)
    is_same &= slope_change <= noise.in_slope_along_x(state, energy, sensitivity)
    if criteria.has_gtol(settings):
        largest = criteria.optimality(saved._replace(gradient=gradient), settings)
        is_minimum = criteria.is_converged(state, settings, largest)
    else:  # no line promises more than the Newton step did, whose gain was within the noise
        gain = dot_of_sizes(s, gradient) ** 2 / (2 * dot_of_sizes(s, y))
        is_minimum = ~(gain > level) | noise.has_vanished(state, jnp.ones((), dtype))

    is_finite = jnp.isfinite(fun) & jnp.isfinite(vectors.max_abs(x + gradient, dtype))
    is_outside = vectors.max_abs(optax.tree.sub(x, saved.x), dtype) > 0
    stands = is_same & (is_minimum | (state.status != Status.CONVERGED))
    return jnp.where(state.status == Status.NONFINITE, ~is_finite, stands) & ~is_outside


def _downhill(x: Vector, gradient: Vector, share: float) -> Vector:
    """Each variable moves by that share of itself, or of 1 if it is 0."""
    return [
        leaf - share * jnp.sign(g) * jnp.where(leaf == 0, 1, jnp.abs(leaf)).astype(leaf.dtype)
        for leaf, g in zip(x, gradient, strict=True)
    ]
