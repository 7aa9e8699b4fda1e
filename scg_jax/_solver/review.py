"""What happens between runs of iterations: a new metric, an examination, or a new round."""

from collections.abc import Callable

from jax import Array

from scg_jax._core import shards
from scg_jax._core.packing import barrier
from scg_jax._inputs.objective import Evaluator
from scg_jax._solver import examination
from scg_jax._solver.curvature import learning
from scg_jax._solver.iterate import Due, PackedIterate, Scalars
from scg_jax._solver.settings import Settings


def is_rescale_due(scalars: Scalars) -> Array:
    return scalars.due == Due.RESCALE


def is_round_over(scalars: Scalars) -> Array:
    return scalars.due == Due.ROUND


def end_round_if_due(
    point: PackedIterate, objective: Evaluator, settings: Settings
) -> PackedIterate:
    if (outer := settings.outer) is None:
        return point
    return if_due(is_round_over, lambda at: outer.review(at, objective, settings), point)


def rescale_if_due(point: PackedIterate, settings: Settings) -> PackedIterate:
    if not settings.plan.learns or settings.plan.damps:
        return point
    return if_due(is_rescale_due, lambda at: learning.rescale(at, settings), point)


def examine_if_due(point: PackedIterate, objective: Evaluator, settings: Settings) -> PackedIterate:
    return if_due(
        examination.is_due, lambda at: examination.examine(at, objective, settings), point
    )


def if_due(
    is_due: Callable[[Scalars], Array],
    stage: Callable[[PackedIterate], PackedIterate],
    point: PackedIterate,
) -> PackedIterate:
    """A loop of one turn at most. Unlike a `cond`, it copies nothing to skip that.

    Without the barrier, XLA would lift the work on x out of it.
    """
    return shards.while_loop(
        lambda at: is_due(at.scalars.open()), lambda at: stage(barrier(at)), point
    )
