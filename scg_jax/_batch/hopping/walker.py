"""One walker: what it makes of a finished hop, and which hop it tries next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping import descent, moves
from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.descent import Levels, Outcome, E
from scg_jax._batch.hopping.moves import Kind, Space, Step
from scg_jax._core import flattening, random
from scg_jax._core.reduce import total
from scg_jax._core.vectors import select
from scg_jax._solver.iterate import PackedIterate, first_true
from scg_jax._task.task import Task
from scg_jax._tracing.traced import Traced

PATIENCE, PATIENCE_PER_VARIABLE = E("PAT", 100), E("PPV", 8)  # hops from one minimum, before a walk is given up
RECORD_SHARE = E("RS", 0.1)  # of all hops: those that the lowest minimum gets, even beyond that
RETURNING = 8  # walkers, of which one goes back there
LEAST_SHARE = 0.1  # of the moves, for the less successful kind
FORGETTING = E("FG", 0.999)  # of their successes, in each hop
DEPTH_ROUNDINGS, FINEST = 16, 1e-10  # the resolution, as a share of a basin's depth
DEPTH_RATE = 0.1
TARGET_ROUNDING = 1e-7  # as a published value is rounded too


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Landscape:
    """All that the walkers share."""

    task: Task  # whose start is x0
    move: Traced | None
    target: Any
    shapes: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # of bundled arrays

    def is_reached(self, fun: Array, noise: Array | float) -> Array:
        target = jnp.asarray(self.target).astype(fun.dtype)
        leeway = noise + TARGET_ROUNDING * jnp.abs(fun)
        return jnp.isfinite(fun) & (fun - leeway <= target)

    def space(self) -> Space:
        task = self.task
        return moves.space_of(task.variables, task.region, self.shapes, task.precision.dtype)


class Tally(NamedTuple):
    """Of recent moves of one kind."""

    made: Array
    lower: Array


class Walker(NamedTuple):
    fun: Array  # these four are as in an archive, for the minimum where it stands
    x: Array
    tolerance: Array
    radius: Array
    gradient: Array
    units: Array
    trial: Array  # where the hop that is under way began
    kind: Array  # of that hop
    draw: Array  # and the source of its random numbers
    may_return: Array
    tries: Array
    step: Step
    wide_moves: Array
    wide: Tally
    single: Tally
    depth: Array  # of a typical basin, or 0 until a second is known


def new_walker(space: Space, draw: Array, lane: Array) -> Walker:
    x, zero = space.x0, jnp.zeros((), space.x0.dtype)
    kind, tally = jnp.int32(Kind.FROM_X0), Tally(zero + 2, zero + 1)
    return Walker(
        zero + jnp.inf, x, zero, 0 * x, 0 * x, space.sizes, x, kind, draw, lane % RETURNING == 0,
        jnp.int32(0), moves.first_step(x.dtype), zero, tally, tally, zero,
    )


def _steps(walker: Walker) -> Array:
    return walker.units * jnp.exp(walker.step.log)


def _resolution(walker: Walker, landscape: Landscape) -> Array:
    """Terms as large as the basins are deep may cancel in f, and leave their rounding behind."""
    return max(landscape.task.precision.roundings(DEPTH_ROUNDINGS), FINEST) * walker.depth


def after_hop(
    walker: Walker, point: PackedIterate, found: Outcome, first_gradient: Array, landscape: Landscape, space: Space
) -> tuple[Walker, Archive]:
    """The walker, which only goes downhill, and the hop as a row for an archive."""
    kind, dtype, eps = walker.kind, walker.x.dtype, landscape.task.precision.eps
    row = Archive(
        fun=jnp.where(found.is_minimum, found.fun, jnp.inf),
        x=found.x,
        tolerance=found.tolerance + _resolution(walker, landscape),
        radius=eps ** (2 / 3) * (jnp.abs(found.x) + _steps(walker)),
        count=0 * walker.tries,
        tries=0 * walker.tries,
    )
    fell_back, is_lower = archives.is_same(row, walker), row.fun < walker.fun
    has_gained = is_lower & ~fell_back
    row = row._replace(count=(~fell_back & (kind != Kind.RETURN)).astype(jnp.int32))

    travel = flattening.unflatten(found.x - walker.x, point.vectors.x)
    depth = jnp.minimum(found.fall, found.curvature * point.vectors.metric.of_steps(travel, travel, dtype))
    is_known = found.is_minimum & ~fell_back & (depth > 0) & (depth < jnp.inf)
    depth = jnp.where(walker.depth > 0, walker.depth * (depth / walker.depth) ** DEPTH_RATE, depth)
    move, change = walker.trial - walker.x, first_gradient - walker.gradient
    tuned = walker._replace(
        units=moves.tuned_units(walker.units, move, change, walker.wide_moves),
        step=moves.tuned_step(walker.step, fell_back, *moves.longest_step(space, walker.units, walker.x)),
        wide_moves=walker.wide_moves + 1,
        depth=jnp.where(is_known, depth, walker.depth),
    )
    walker = select(kind == Kind.WIDE, tuned, walker)

    def counted(tally: Tally, is_made: Array) -> Tally:
        new = Tally(*(FORGETTING * old + (is_made & flag).astype(dtype) for old, flag in zip(tally, (True, has_gained))))
        return select(kind >= Kind.WIDE, new, tally)

    moved = walker._replace(fun=row.fun, x=row.x, tolerance=row.tolerance, radius=row.radius, gradient=found.gradient)
    return select(is_lower, moved, walker)._replace(
        tries=jnp.where(has_gained, 0, walker.tries + 1),
        wide=counted(walker.wide, kind == Kind.WIDE),
        single=counted(walker.single, kind == Kind.SINGLE),
    ), row


def _next_kind(walker: Walker, archive: Archive, hops: Array, space: Space, has_own_move: bool) -> Array:
    record, dtype = archives.lowest(archive), walker.x.dtype
    free = total(space.is_free.astype(jnp.int32))
    patience = jnp.minimum(PATIENCE_PER_VARIABLE * free, PATIENCE)
    is_owed = (record.tries.astype(dtype) < RECORD_SHARE * hops.astype(dtype)) & (record.fun < jnp.inf)
    is_at_record = walker.fun - record.fun <= jnp.maximum(walker.tolerance, record.tolerance)
    goes_on = (walker.fun < jnp.inf) & ((walker.tries < patience) | (is_at_record & is_owed))
    wide, single = (((tally.lower + 0.1) / (tally.made + 0.2)) ** 2 for tally in (walker.wide, walker.single))
    share = 0.0 if has_own_move else jnp.clip(single / (wide + single), LEAST_SHARE, 1 - LEAST_SHARE)
    is_far_behind = record.tries.astype(dtype) + patience.astype(dtype) < RECORD_SHARE * hops.astype(dtype)
    return first_true(
        [
            (goes_on & (random.uniform(random.mix(walker.draw, 6), wide) < share), Kind.SINGLE),
            (goes_on, Kind.WIDE),
            (is_owed & is_far_behind & walker.may_return & (walker.kind != Kind.RETURN), Kind.RETURN),
        ],
        Kind.FRESH,
    )


def next_hop(
    walker: Walker, archive: Archive, hops: Array, is_first: Array, landscape: Landscape, space: Space
) -> tuple[Walker, PackedIterate, Levels]:
    """`hops` are those made so far. The very first solves from x0."""
    walker = walker._replace(draw=random.mix(walker.draw, 7))
    draw, steps = walker.draw, _steps(walker)
    kind = _next_kind(walker, archive, hops, space, landscape.move is not None)
    kind = first_true([(is_first, Kind.FROM_X0)], kind)
    is_fresh, record = kind == Kind.FRESH, archives.lowest(archive)
    origin = jnp.where(kind >= Kind.WIDE, walker.x, jnp.where(kind == Kind.RETURN, record.x, space.x0))
    lengths = jnp.where(is_fresh, moves.fresh_steps(space, walker.units, steps, draw), steps)
    if landscape.move is None:
        trial = moves.random_move(space, origin, lengths, kind == Kind.SINGLE, draw)
    else:
        trial = landscape.move(draw, origin, lengths, space.is_free)
    trial = jnp.where(kind >= Kind.FRESH, moves.within_bounds(space, origin, trial, is_fresh, draw), origin)
    fun = jnp.where(kind >= Kind.WIDE, walker.fun, jnp.inf)
    levels = Levels(jnp.maximum(fun, jnp.max(archive.fun)), record.fun, _resolution(walker, landscape))
    point = descent.begin(landscape.task, trial, jnp.minimum(steps, jnp.where(space.is_free, space.widths, steps)))
    return walker._replace(fun=fun, trial=trial, kind=kind), point, levels
