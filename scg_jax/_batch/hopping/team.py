"""The walkers of one thread or device, with their archive, and the program that drives them.

Time is counted in turns, not seconds: a search for a lone walker, and some passes for lanes. A team
can pause after any turn, even within a hop, and where it does has no effect on its path.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch import drivers
from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping import descent
from scg_jax._batch.hopping import walker as walkers
from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.descent import Watch
from scg_jax._batch.hopping.moves import Space
from scg_jax._batch.hopping.walker import Landscape, Walker
from scg_jax._batch.schedule import SERIAL, Schedule
from scg_jax._core import flattening, random, shards
from scg_jax._core.branch import once_if
from scg_jax._core.packing import Packed, pack
from scg_jax._core.vectors import select
from scg_jax._solver import lane as lanes
from scg_jax._solver import loop
from scg_jax._solver.iterate import PackedIterate
from scg_jax._solver.lane import Lane
from scg_jax._task.task import Task



class Hop(NamedTuple):
    """One that is under way."""

    solve: Any  # a PackedIterate, or in a pool a Lane
    watch: Packed[Watch]
    first_gradient: Array
    is_real: Array  # or else it only stands in, before the first hop or after the last


class Standing(NamedTuple):
    """What a driver reads between slices."""

    hops: Array  # that have ended
    record: Array
    has_arrived: Array  # at the target, or at proof that f is unbounded
    is_done: Array


class Team(NamedTuple):
    walkers: Walker  # these two have an axis of lanes, unless the schedule is serial
    hops: Hop
    archive: Archive
    failure: Archive  # one row, for the lowest hop that failed; at -inf if it was unbounded
    begun: Array
    standing: Standing


class Share(NamedTuple):
    """A team's part in a search."""

    seed: Array
    index: Array
    quota: Array  # of hops
    earlier: Array  # its share of the hops that a saved search had made


def new_team(share: Share, known: Archive | None, landscape: Landscape, schedule: Schedule) -> Team:
    """No hop is under way yet, so that `advance` alone holds the code that begins one."""
    space, zero, no = landscape.space(), jnp.int32(0), jnp.asarray(False)
    stream = random.mix(random.mix(random.mix(share.seed, 0), share.index), share.earlier)

    def begin(lane: Array) -> tuple[Walker, Hop]:
        walker = walkers.new_walker(space, random.mix(stream, lane), lane)
        levels = descent.Levels(*[walker.fun] * 3)
        point = landscape.task.first_iterate()
        return walker, _as_hop(point, levels, no, landscape, schedule, space)

    members = begin(zero) if schedule == SERIAL else jax.vmap(begin)(jnp.arange(schedule.lanes, dtype=jnp.int32))
    archive = archives.empty(space.x0) if known is None else known._replace(count=0 * known.count)
    failure = archives.empty(space.x0, 1)._replace(x=space.x0[None])
    has_arrived = jnp.any(landscape.is_reached(archive.fun, 0))
    standing = Standing(zero, jnp.min(archive.fun), has_arrived, has_arrived | (share.quota <= 0))
    return shards.vary(Team(*members, archive, failure, zero, standing))


def _as_hop(point: PackedIterate, levels: Any, is_real: Array, landscape: Landscape, schedule: Schedule, space: Space) -> Hop:
    watch = pack(descent.first_watch(levels)._replace(is_over=~is_real), point.scalars.dtype)
    solve: Any = point
    if schedule != SERIAL:
        solve = lanes.retire(lanes.begin(point, landscape.task.settings()), ~is_real)
    return Hop(solve, watch, jnp.zeros_like(space.x0), is_real)


def advance(
    team: Team, share: Share, turns: Array, landscape: Landscape, schedule: Schedule
) -> tuple[Team, Array]:
    """For that many turns, or until the team is done. Also returns how many it took."""
    space = landscape.space()

    def hand_over(carry: tuple[Team, Array]) -> tuple[Team, Array]:
        team, taken = carry
        hops, taken = _descend(team.hops, taken, turns, landscape.task, schedule)
        team = team._replace(hops=hops)
        is_due = jnp.any(_each(schedule, _is_over)(hops))
        return once_if(is_due, partial(_hand_over, share, landscape, space, schedule), team), taken

    def is_wanted(carry: tuple[Team, Array]) -> Array:
        return (carry[1] < turns) & ~carry[0].standing.is_done

    return shards.while_loop(is_wanted, hand_over, (team, jnp.zeros_like(turns)))


def _each(schedule: Schedule, function: Callable[..., Any]) -> Callable[..., Any]:
    return function if schedule == SERIAL else jax.vmap(function)


def _is_over(hop: Hop) -> Array:
    return hop.watch.open().is_over


def _point_of(solve: PackedIterate | Lane) -> PackedIterate:
    return solve.point if isinstance(solve, Lane) else solve


def _watched(hop: Hop, solve: Any) -> Hop:
    before, after = _point_of(hop.solve), _point_of(solve)
    gradient = flattening.flatten(descent.gradient_of(after.open()), after.scalars.dtype)
    gradient = jnp.where(before.scalars.open().nfev == 0, gradient, hop.first_gradient)
    return Hop(solve, descent.watch(before, after, hop.watch), gradient, hop.is_real)


def _descend(hops: Hop, taken: Array, turns: Array, task: Task, schedule: Schedule) -> tuple[Hop, Array]:
    """A lone walker goes on to the end of its hop, and lanes take one turn."""
    settings = task.settings()

    def search(carry: tuple[Hop, Array]) -> tuple[Hop, Array]:
        hop, taken = carry
        return _watched(hop, loop.one_search(hop.solve, task.objective, settings, task.penalty is not None)), taken + 1

    def watched_lane(step: Callable[[Lane], Lane], hop: Hop) -> Hop:
        hop = _watched(hop, step(hop.solve))
        return hop._replace(solve=lanes.retire(hop.solve, _is_over(hop) & (hop.solve.scalars.status == 0)))

    if schedule == SERIAL:
        return shards.while_loop(lambda c: ~_is_over(c[0]) & (c[1] < turns), search, (hops, taken))
    one_pass = jax.vmap(partial(watched_lane, lambda lane: lanes.one_pass(lane, task.objective, settings)))
    hops = shards.fori_loop(0, schedule.passes, lambda _, hops: one_pass(hops), hops)
    if task.penalty is not None:
        reviewed = drivers.reviewed(lambda f, *lanes: jax.vmap(partial(f, task))(*lanes), hops.solve, task)
        hops = jax.vmap(_watched)(hops, reviewed)
    return hops, taken + 1


def _hand_over(share: Share, landscape: Landscape, space: Space, schedule: Schedule, team: Team) -> Team:
    """Take in the hops that are over, and begin others in their place."""
    each = partial(_each, schedule)

    def conclude(walker: Walker, hop: Hop) -> tuple[Walker, Archive, Array, Array]:
        point, has_ended = _point_of(hop.solve), _is_over(hop) & hop.is_real
        found = descent.outcome(point, hop.watch.open())
        moved, row = walkers.after_hop(walker, point, found, hop.first_gradient, landscape, space)
        failed = jnp.where(found.is_unbounded, -jnp.inf, jnp.where(found.is_minimum, jnp.inf, found.fun))
        fun, failed = select(has_ended, (row.fun, failed), (jnp.inf, jnp.inf))
        return select(has_ended, moved, walker), row._replace(fun=fun), failed, has_ended, has_ended & (found.is_unbounded | landscape.is_reached(found.fun, found.tolerance))

    members, *ended = each(conclude)(team.walkers, team.hops)
    rows, failed, has_ended, arrivals = jax.tree.map(lambda leaf: leaf[None], ended) if schedule == SERIAL else ended
    archive = archives.with_rows(team.archive, rows)
    failure = archives.lowest(archives.joined(team.failure, rows._replace(fun=failed)))

    # Patience belongs to a minimum, so a walk that arrives at a well tried one ends there.
    fun, tolerance, tries = (jnp.atleast_1d(a)[:, None] for a in (members.fun, members.tolerance, members.tries))
    is_at = jnp.abs(fun - archive.fun[None]) <= jnp.maximum(tolerance, archive.tolerance[None])
    archive = archive._replace(tries=archive.tries + jnp.sum(is_at & has_ended[:, None] & (tries > 0), axis=0, dtype=jnp.int32))
    shared = jnp.max(jnp.where(is_at, archive.tries[None], tries), axis=1)
    members = members._replace(tries=shared.reshape(members.tries.shape))

    hops, record = team.standing.hops + jnp.sum(has_ended, dtype=jnp.int32), archives.lowest(archive)
    has_arrived = jnp.any(arrivals)
    standing = Standing(hops, jnp.minimum(record.fun, failure.fun), has_arrived, has_arrived | (hops >= share.quota))

    is_over = each(_is_over)(team.hops)
    numbers = team.begun + jnp.cumsum(is_over, dtype=jnp.int32).reshape(is_over.shape) - 1

    def go_on(walker: Walker, hop: Hop, number: Array) -> tuple[Walker, Hop]:
        is_first = (number == 0) & (share.index == 0) & (share.earlier == 0)
        moved, point, levels = walkers.next_hop(walker, archive, share.earlier + hops, is_first, landscape, space)
        begun = moved, _as_hop(point, levels, number < share.quota, landscape, schedule, space)
        return begun if schedule == SERIAL else select(_is_over(hop), begun, (walker, hop))

    members, under_way = each(go_on)(members, team.hops, numbers)
    begun = jnp.minimum(jnp.max(numbers) + 1, share.quota)
    return Team(members, under_way, archive, archives.as_table(failure), begun, standing)
