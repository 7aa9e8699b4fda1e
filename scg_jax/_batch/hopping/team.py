"""The walkers of one thread or device, with their archive, and the program that drives them.

Time is counted in turns, not seconds: a line search for a lone walker, and some passes for lanes. A
team can pause after any turn, even within a hop, and where it does has no effect on its path.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from scg_jax._batch.hopping import archive as archives
from scg_jax._batch.hopping import hop as hops
from scg_jax._batch.hopping import walker as walkers
from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.descent import Levels
from scg_jax._batch.hopping.hop import Hop
from scg_jax._batch.hopping.moves import Kind, Space
from scg_jax._batch.hopping.walker import Ending, Landscape, Walker
from scg_jax._batch.hopping.walks import Walks, next_kinds, no_walks
from scg_jax._batch.schedule import SERIAL, Schedule
from scg_jax._core import random, shards
from scg_jax._core.branch import once_if
from scg_jax._core.vectors import select
from scg_jax._solver.iterate import as_int32, first_true


class Standing(NamedTuple):
    """What a driver reads between slices."""

    hops: Array  # that have ended
    record: Array
    has_arrived: Array  # at the target
    is_done: Array


class Team(NamedTuple):
    walkers: Walker  # these two have an axis of lanes, unless the schedule is serial
    under_way: Hop
    archive: Archive
    failure: Archive  # one row, for the lowest hop that failed
    walks: Walks
    begun: Array  # hops
    standing: Standing


class Share(NamedTuple):
    """A team's part in a search."""

    seed: Array
    team: Array
    quota: Array  # of hops
    earlier: Array  # its share of those that a saved search had made


def new_team(share: Share, known: Archive | None, landscape: Landscape, schedule: Schedule) -> Team:
    """No hop is under way yet, so that `advance` alone holds the code that begins one."""
    space, task, zero = landscape.space(), landscape.task, as_int32(0)
    stream = random.mix(random.mix(random.mix(share.seed, 0), share.team), share.earlier)

    def begin(lane: Array) -> tuple[Walker, Hop]:
        walker = walkers.new_walker(space, random.mix(stream, lane))
        levels, is_real = Levels(*[walker.minimum.fun] * 3), jnp.asarray(False)
        return walker, hops.begin(task.first_iterate(), levels, is_real, task, schedule)

    lanes = zero if schedule == SERIAL else jnp.arange(schedule.lanes or 1, dtype=jnp.int32)
    archive = (
        archives.empty(space.x0) if known is None else known._replace(arrivals=0 * known.arrivals)
    )
    failure = archives.empty(space.x0, 1)._replace(x=space.x0[None])
    walks, has_arrived = no_walks(space.x0.dtype), jnp.any(landscape.is_reached(archive.fun))
    standing = Standing(zero, jnp.min(archive.fun), has_arrived, has_arrived | (share.quota <= 0))
    members, under_way = _each(schedule, begin)(lanes)
    return shards.vary(Team(members, under_way, archive, failure, walks, zero, standing))


def advance(
    team: Team, turns: Array, share: Share, landscape: Landscape, schedule: Schedule
) -> tuple[Team, Array]:
    """For that many turns, or until the team is done. Also returns how many it took."""
    hand_over = partial(_hand_over, share, landscape, landscape.space(), schedule)

    def is_wanted(carry: tuple[Team, Array]) -> Array:
        return (carry[1] < turns) & ~carry[0].standing.is_done

    def go_on(carry: tuple[Team, Array]) -> tuple[Team, Array]:
        team, taken = carry
        under_way, taken = hops.descend(team.under_way, taken, turns, landscape.task, schedule)
        is_due = jnp.any(_each(schedule, hops.is_over)(under_way))
        return once_if(is_due, hand_over, team._replace(under_way=under_way)), taken

    return shards.while_loop(is_wanted, go_on, (team, jnp.zeros_like(turns)))


def _each(schedule: Schedule, function: Callable[..., Any]) -> Callable[..., Any]:
    return function if schedule == SERIAL else jax.vmap(function)


def _hand_over(
    share: Share, landscape: Landscape, space: Space, schedule: Schedule, team: Team
) -> Team:
    """Take in the hops that are over, and begin others in their place."""

    def in_lanes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], tree) if schedule == SERIAL else tree

    def conclude(walker: Walker, hop: Hop) -> tuple[Walker, Ending, Array]:
        has_ended = hops.is_over(hop) & hop.is_real
        moved, ending = walkers.after_hop(walker, hops.outcome(hop), landscape, space)
        fun, failure = (jnp.where(has_ended, f, jnp.inf) for f in (ending.row.fun, ending.failure))
        ending = Ending(ending.row._replace(fun=fun), failure, has_ended & ending.has_arrived)
        return select(has_ended, moved, walker), ending, has_ended

    members, *ended = _each(schedule, conclude)(team.walkers, team.under_way)
    (rows, failures, arrivals), has_ended = in_lanes(ended)
    archive = archives.with_rows(team.archive, rows)
    failure = archives.lowest(
        archives.joined(team.failure, rows._replace(fun=failures, noise=jnp.zeros_like(failures)))
    )
    made, has_arrived = team.standing.hops + jnp.sum(has_ended, dtype=jnp.int32), jnp.any(arrivals)
    record = jnp.minimum(jnp.min(archive.fun), failure.fun)
    standing = Standing(made, record, has_arrived, has_arrived | (made >= share.quota))

    def begin(walker: Walker, hop: Hop, kind: Array, number: Array) -> tuple[Walker, Hop]:
        is_first = (number == 0) & (share.team == 0) & (share.earlier == 0)
        kind = first_true([(is_first, Kind.FROM_X0)], kind)
        moved, point, levels = walkers.next_hop(walker, kind, archive, landscape, space)
        begun = moved, hops.begin(point, levels, number < share.quota, landscape.task, schedule)
        return begun if schedule == SERIAL else select(hops.is_over(hop), begun, (walker, hop))

    walks, kinds = next_kinds(
        team.walks, in_lanes(members), has_ended, archive, share.earlier + made
    )
    is_over = _each(schedule, hops.is_over)(team.under_way)
    counts = jnp.cumsum(is_over, dtype=jnp.int32)
    orders = (column.reshape(is_over.shape) for column in (kinds, team.begun + counts - 1))
    members, under_way = _each(schedule, begin)(members, team.under_way, *orders)
    begun = jnp.minimum(team.begun + counts[-1], share.quota)
    return Team(members, under_way, archive, archives.as_table(failure), walks, begun, standing)
