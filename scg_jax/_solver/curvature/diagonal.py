"""Learns the units of the variables from the start and from the steps, at no cost in evaluations.

Over a window of steps, the sums of s_i^2 / s'y and of y_i^2 / s'y have a ratio whose square root
changes with the unit of x_i as the inverse Hessian does. It is noisy, and a needless change of
metric slows CG, so a proposal is adopted only if it is drastic and a second source agrees.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from scg_jax import _vector
from scg_jax._branch import update_if
from scg_jax._solver.curvature.plan import T
from scg_jax._solver.iterate import Iterate, Scalars, Window
from scg_jax._solver.metric import STORED, Metric
from scg_jax._solver.precision import Precision
from scg_jax._solver.steering.plain import Arrival
from scg_jax._vector import Vector

FIRST_WINDOW = int(T("W0", 40))  # the iteration at which it opens, so that an easy solve has none
SAMPLES = int(T("WS", 10))  # steps from each window, however long it is
DRASTIC = np.log(T("WD", 100))  # the spread of a change in D
FURTHEST = np.log(1e4)  # that one window moves an entry
AGREEMENT = T("WA", 0.9)  # the correlation of two proposals' logarithms
START_SPREAD = 16  # times n, which is the spread of the sizes in a random start


def blank_window(x: Vector) -> Window:
    sums = [jnp.zeros_like(leaf, jnp.float32) for leaf in x]
    return Window(sums, sums, [jnp.zeros_like(leaf, STORED) for leaf in x])


def sample(window: Window, arrival: Arrival) -> Window:
    """Add this step to the window, if it is one of those that the window takes."""
    point, metric, state = arrival.point, arrival.point.metric, arrival.point.scalars
    left, stride = state.learning.rescale_at - state.nit - 1, state.learning.stride
    wanted = arrival.accepted & (left < SAMPLES * stride) & (left % jnp.maximum(stride, 1) == 0)

    def add(sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        s = arrival.displacement()
        y = arrival.face.keep(optax.tree.sub(arrival.gradient, point.gradient))
        sy, typical = arrival.sy, state.learning.typical_step  # it keeps the sums in range

        def grown(total: Array, left: Array, right: Array, weight: Array) -> Array:
            term = (jnp.conj(left) * right).real.astype(weight.dtype) * weight
            return total + jnp.where(wanted & (sy > 0), term, 0).astype(total.dtype)

        def each(sums: Vector, left: Vector, right: Vector, weight: Array) -> Vector:
            return jax.tree.map(functools.partial(grown, weight=weight), sums, left, right)

        return (
            each(sums[0], s, metric.lowered(s), 1 / (sy * typical)),
            each(sums[1], y, metric.raised(y), typical / sy),
        )

    return Window(*update_if(wanted, add, (window.steps, window.changes)), window.proposal)


def is_start_uneven(x: Vector, precision: Precision) -> Array:
    inverses = [jnp.where(leaf == 0, 0, 1 / jnp.abs(leaf)) for leaf in x]
    spread = _vector.max_abs(x, precision.dtype) * _vector.max_abs(inverses, precision.dtype)
    return spread > float(START_SPREAD * precision.size)


def rescale(point: Iterate, free_gradient: Vector) -> tuple[Iterate, Array]:
    """Close the window or judge the start, and open the next. Says whether the metric changed."""
    state, learned = point.scalars, point.learned
    assert learned is not None
    at_start = (state.nit == 0) & (state.learning.rescale_at == 0)
    change, adopted = _from_start(point.x, free_gradient)
    adopted &= at_start
    window, hurry = learned.window, adopted & False
    if window is not None:
        proposal, agreed, hurry = _from_window(window)
        change = _vector.select(at_start, change, proposal)
        adopted |= agreed
        kept = [jnp.where(adopted, 0, leaf).astype(STORED) for leaf in proposal]
        window = blank_window(point.x)._replace(proposal=kept)
    logs = [_log(old) + new for old, new in zip(learned.diagonal, change, strict=True)]
    diagonal = _vector.select(adopted, from_logarithms(logs, state.precision), learned.diagonal)
    point = point._replace(learned=learned._replace(diagonal=diagonal, window=window))
    return point._replace(scalars=_open_window(state, adopted | hurry)), adopted


def _open_window(state: Scalars, short: Array) -> Scalars:
    """A window spans half of the iterations so far. An odd stride sees both halves of a zigzag."""
    stride = jnp.where(short, 1, state.nit // (2 * SAMPLES) | 1)
    first = state.nit < FIRST_WINDOW
    learning = state.learning._replace(
        rescale_at=jnp.where(first, FIRST_WINDOW, state.nit + SAMPLES * stride),
        stride=jnp.where(first, 0, stride),
        typical_step=state.course.guess,
    )
    return dataclasses.replace(state, learning=learning)


def from_logarithms(logs: list[Array], precision: Precision) -> list[Array]:
    """A diagonal with these logarithms, but for a constant."""
    top, least = _most(logs), 0.8 * np.log(max(precision.tiny, float(jnp.finfo(STORED).tiny)))
    return [jnp.exp(jnp.fmax(leaf - top, np.float32(least))).astype(STORED) for leaf in logs]


def _from_start(x: Vector, gradient: Vector) -> tuple[list[Array], Array]:
    """D = x^2, if the gradient bears out that the sizes in x are its units."""
    log_x, log_g = (list(map(_log, vector)) for vector in (x, gradient))
    known = [jnp.isfinite(a + b) for a, b in zip(log_x, log_g, strict=True)]
    sizes, slopes = _centred(log_x, known), _centred(log_g, known)
    evened = optax.tree.add(sizes, slopes)
    adopted = _dot(evened, evened) < _dot(slopes, slopes)
    # A zero has no size, so it gets the one that its gradient suggests.
    effect, top = _mean(optax.tree.add(log_x, log_g), known), _most(log_x)
    guessed = [jnp.minimum(effect - leaf, top) for leaf in log_g]
    return [2 * jnp.where(a > -jnp.inf, a, b) for a, b in zip(log_x, guessed, strict=True)], adopted


def _from_window(window: Window) -> tuple[list[Array], Array, Array]:
    """The logarithm of the change in D, whether to adopt it, and whether to look again soon."""
    ratios = [(_log(s) - _log(y)) / 2 for s, y in zip(window.steps, window.changes, strict=True)]
    new = _centred(ratios, list(map(jnp.isfinite, ratios)))
    new = [jnp.clip(leaf, np.float32(-FURTHEST), np.float32(FURTHEST)) for leaf in new]
    old = [leaf.astype(jnp.float32) for leaf in window.proposal]
    spread = _most(new) + _most(optax.tree.scale(-1, new))
    agreed = _dot(new, old) > AGREEMENT * jnp.sqrt(_dot(new, new) * _dot(old, old))
    return new, agreed & (spread > np.float32(DRASTIC)), spread > np.float32(T("WH", 1.5) * FURTHEST)


def _log(leaf: Array) -> Array:
    wide = jnp.abs(leaf) if leaf.dtype.itemsize >= 4 else jnp.abs(leaf).astype(jnp.float32)
    return jnp.log(wide).astype(jnp.float32)


def _mean(values: list[Array], known: list[Array]) -> Array:
    total = sum(jnp.sum(leaf, where=flag) for leaf, flag in zip(values, known, strict=True))
    return total / sum(jnp.sum(flag, dtype=jnp.float32) for flag in known)


def _centred(values: list[Array], known: list[Array]) -> list[Array]:
    mean = _mean(values, known)
    return [jnp.where(flag, leaf - mean, 0) for leaf, flag in zip(values, known, strict=True)]


def _most(values: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, [jnp.max(leaf, initial=-jnp.inf) for leaf in values])


def _dot(left: Any, right: Any) -> Array:
    return _vector.dot(left, right, jnp.float32)
