"""A whole search as one program, for `jit` and `vmap`, and for sharded data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec

from scg_jax._batch.hopping import team as teams
from scg_jax._batch.hopping.plan import Plan
from scg_jax._batch.hopping.polish import Finds
from scg_jax._batch.hopping.team import Team
from scg_jax._batch.progress import BatchBar
from scg_jax._batch.schedule import SERIAL, Schedule
from scg_jax._core import shards

AXIS = "teams"
SERIAL_TURNS, POOL_TURNS = 1024, 16  # between two looks at the other devices, or two reports


def search(
    plan: Plan, schedule: Schedule, devices: tuple[Any, ...] | None, total: int | None
) -> Finds:
    """There is one team on each device. A progress bar counts to `total`, if that is given."""
    plan, bar = jax.lax.stop_gradient(plan), total and BatchBar(total, "basin_hopping", "hops")
    size = len(devices or [None])

    def run(index: Array) -> Finds:
        share = plan.share(index, size)

        def over_teams(reduce: Any, value: Array) -> Array:
            return reduce(value, AXIS) if devices else value

        def one_slice(carry: tuple[Team, Array]) -> tuple[Team, Array]:
            turns = jnp.int32(SERIAL_TURNS if schedule == SERIAL else POOL_TURNS)
            team = teams.advance(carry[0], turns, share, plan.landscape, schedule)[0]
            hops, record, has_arrived, is_done = team.standing
            ends = over_teams(jax.lax.pmax, has_arrived) | over_teams(jax.lax.pmin, is_done)
            if bar:
                hops, record = over_teams(jax.lax.psum, hops), over_teams(jax.lax.pmin, record)
                jax.debug.callback(partial(_show, bar), index, plan.earlier + hops, record, ends)
            return team, ends

        first = teams.new_team(share, plan.known, plan.landscape, schedule)
        team, _ = shards.while_loop(lambda carry: ~carry[1], one_slice, (first, jnp.asarray(False)))
        return Finds(team.archive, team.failure, team.standing.hops[None])

    if not devices:
        with shards.solving_along(plan.landscape.task.axes):
            return run(jnp.int32(0))
    if not jax.sharding.get_abstract_mesh().empty:
        raise ValueError("Under jit with a mesh that is set, leave devices out, and use shard_map.")
    return jax.shard_map(
        lambda index: run(index[0]),
        mesh=Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,)),
        in_specs=PartitionSpec(AXIS),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )(jnp.arange(size, dtype=jnp.int32))


def _show(bar: BatchBar, index: Any, hops: Any, record: Any, ends: Any) -> None:
    if index == 0:
        bar.move_to(hops, record)
        if ends:
            bar.close()
