"""One walker: what it makes of a finished hop, and which hop it tries next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping import descent, moves, tuning
from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.descent import Levels, Outcome
from scg_jax._batch.hopping.moves import Kind, Space
from scg_jax._batch.hopping.tuning import Tuning
from scg_jax._core import flattening, random
from scg_jax._core.vectors import select
from scg_jax._solver.iterate import PackedIterate, as_int32, first_true
from scg_jax._task.task import Task
from scg_jax._tracing.traced import Traced

# A minimum is exhausted by this many moves for each variable, or by fewer if they move all.
MOVES_PER_VARIABLE, WIDE_MOVES = 8, 60
LONG_STAY = 5  # moves, after which a success says which kind works when the going is hard
DEPTH_ROUNDINGS, FINEST = 16, 1e-10  # the resolution, as a share of a basin's depth
DEPTH_RATE, DEEPEST = 0.1, 100.0  # the second is in differences between two minima
TARGET_ROUNDING = 1e-7  # as a published value is rounded too


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Landscape:
    """All that the walkers share."""

    task: Task  # whose start is x0
    move: Traced | None
    target: Any
    shapes: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # of bundled arrays

    def space(self) -> Space:
        task = self.task
        return moves.space_of(task.variables, task.region, self.shapes, task.precision.dtype)

    def is_reached(self, fun: Array, noise: Array | float = 0) -> Array:
        """Give or take rounding, which for a target of 0 is no share of f, but this `noise`."""
        target = jnp.asarray(self.target).astype(fun.dtype)
        share = max(self.task.precision.roundings(DEPTH_ROUNDINGS), TARGET_ROUNDING)
        leeway = jnp.where(target == 0, noise, share * jnp.abs(fun))
        return jnp.isfinite(fun) & (fun - leeway <= target)

    def resolution(self, depth: Array) -> Array:
        """Terms as large as the basins are deep may cancel in f, and leave their rounding."""
        return max(self.task.precision.roundings(DEPTH_ROUNDINGS), FINEST) * depth


class Walker(NamedTuple):
    minimum: Archive  # one row, for where it stands; of infinite value when a walk begins
    gradient: Array
    stay: Array  # the moves that it has tried from there
    exhaustion: Array  # of that minimum, which is complete at 1
    heading: Array  # from the last wide move's minimum to the one that it led to
    kind: Array  # of the hop that is under way
    draw: Array  # and the source of its random numbers
    tuning: Tuning
    depth: Array  # of a typical basin, or 0 until a second is known


class Ending(NamedTuple):
    """A hop, as the team sees it."""

    row: Archive  # with an infinite value unless it found a minimum
    failure: Array  # its value otherwise
    has_arrived: Array


def new_walker(space: Space, draw: Array) -> Walker:
    zero, zeros = jnp.zeros((), space.x0.dtype), jnp.zeros_like(space.x0)
    return Walker(
        minimum=archives.row_at(archives.empty(space.x0, 1), 0),
        gradient=zeros,
        stay=as_int32(0),
        exhaustion=zero,
        heading=zeros,
        kind=as_int32(Kind.FROM_X0),
        draw=draw,
        tuning=tuning.untuned(space),
        depth=zero,
    )


def after_hop(
    walker: Walker, found: Outcome, landscape: Landscape, space: Space
) -> tuple[Walker, Ending]:
    """The walker only ever goes downhill, so it needs no temperature, and no unit for f."""
    kind, old, eps = walker.kind, walker.minimum, landscape.task.precision.eps
    resolution = landscape.resolution(walker.depth)
    row = Archive(
        fun=jnp.where(found.is_minimum, found.fun, jnp.inf),
        x=found.x,
        noise=found.noise,
        tolerance=found.noise + resolution,
        radius=eps ** (2 / 3) * (jnp.abs(found.x) + walker.tuning.steps(space)),
        arrivals=old.arrivals,
    )
    fell_back, is_lower = archives.is_same(row, old), row.ceiling < old.ceiling
    has_gained, has_left = is_lower & ~fell_back, found.is_minimum & ~fell_back
    ending = Ending(
        row._replace(arrivals=(~fell_back & (kind != Kind.RETURN)).astype(jnp.int32)),
        jnp.where(found.is_minimum, jnp.inf, found.fun),
        landscape.is_reached(found.fun, jnp.fmin(found.noise, eps * found.fall) + resolution),
    )

    after_wide = walker._replace(
        tuning=tuning.after_wide_move(walker.tuning, space, old.x, fell_back),
        heading=jnp.where(has_left, found.x - old.x, 0),
        depth=jnp.where(has_left, _depth(walker, found), walker.depth),
    )
    walker = select(kind == Kind.WIDE, after_wide, walker)
    scored = tuning.scored(walker.tuning, kind == Kind.SINGLE, has_gained)
    patience = MOVES_PER_VARIABLE * space.free
    patience = jnp.where(kind == Kind.SINGLE, patience, jnp.minimum(patience, WIDE_MOVES))
    walker = walker._replace(
        tuning=select((kind >= Kind.WIDE) & (walker.stay >= LONG_STAY), scored, walker.tuning),
        stay=jnp.where(has_gained, 0, walker.stay + 1),
        exhaustion=jnp.where(has_gained, 0, walker.exhaustion + 1 / patience),
    )
    return select(is_lower, walker._replace(minimum=row, gradient=found.gradient), walker), ending


def _depth(walker: Walker, found: Outcome) -> Array:
    """A hop that began high on a wall has fallen much further, hence the cap."""
    gap, old = jnp.abs(found.fun - walker.minimum.fun), walker.depth
    new = jnp.minimum(found.fall, DEEPEST * gap)
    mean = jnp.where(old > 0, old * (new / old) ** DEPTH_RATE, new)
    return jnp.where((mean > 0) & (mean < jnp.inf), mean, old)


def _probed_units(walker: Walker, task: Task, space: Space) -> Array:
    probe = moves.probe(space, walker.minimum.x, walker.tuning.steps(space), walker.draw)
    jac = task.objective.jac(flattening.unflatten(probe, task.variables))
    gradient = flattening.flatten(optax.tree.conj(jac), probe.dtype)
    return tuning.equilibrated(
        walker.tuning.units, probe - walker.minimum.x, gradient - walker.gradient
    )


def next_hop(
    walker: Walker, kind: Array, archive: Archive, landscape: Landscape, space: Space
) -> tuple[Walker, PackedIterate, Levels]:
    """A `kind` of WIDE stands for any move that goes on with the walk."""
    draw, record = random.mix(walker.draw, 0), archives.lowest(archive)
    goes_on, is_fresh = kind == Kind.WIDE, kind == Kind.FRESH
    # A walk may have learned its units on a plateau, so the next begins with the first guess.
    units = jnp.where(goes_on, _probed_units(walker, landscape.task, space), space.sizes)
    depth = jnp.minimum(walker.depth, DEEPEST * archives.spread(archive))
    walker = walker._replace(tuning=walker.tuning._replace(units=units), draw=draw, depth=depth)
    steps = walker.tuning.steps(space)
    origin = first_true([(goes_on, walker.minimum.x), (kind == Kind.RETURN, record.x)], space.x0)
    far = moves.fresh_steps(space, steps, draw)
    lengths = jnp.where(is_fresh, far, steps)
    if landscape.move is None:
        share = walker.tuning.single_share()
        share = jnp.where(walker.exhaustion < 1, share, jnp.maximum(share, 0.5))
        is_single = goes_on & moves.is_drawn(share, draw)
        kind = first_true([(is_single, Kind.SINGLE)], kind)
        wide = moves.wide_move(space, lengths, jnp.where(goes_on, walker.heading, 0), draw)
        trial = origin + jnp.where(is_single, moves.single_move(space, steps, draw), wide)
    else:
        trial = landscape.move(draw, origin, lengths, space.is_free)
    trial = moves.within_bounds(space, origin, trial, is_fresh, draw)
    trial = jnp.where(kind >= Kind.FRESH, trial, origin)
    fun = jnp.where(goes_on, walker.minimum.fun, jnp.inf)
    bar = jnp.maximum(fun, jnp.max(archive.fun))
    scales = jnp.where(space.is_free, jnp.minimum(steps, space.widths), jnp.min(steps))
    point = descent.begin(landscape.task, trial, scales)
    walker = walker._replace(minimum=walker.minimum._replace(fun=fun), kind=kind)
    return walker, point, Levels(bar, record.fun, landscape.resolution(walker.depth))
