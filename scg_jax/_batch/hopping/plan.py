"""Deals a search's hops to teams, and chooses how many walkers each team has."""

from typing import Any, NamedTuple

import jax
import numpy as np

from scg_jax._batch.hopping.archive import Archive
from scg_jax._batch.hopping.polish import template_for
from scg_jax._batch.hopping.team import Share
from scg_jax._batch.hopping.walker import Landscape
from scg_jax._batch.schedule import Schedule
from scg_jax._batch.template import schedule_for

HOPS_PER_WALKER = 256  # the fewest, as more walkers would not finish their first walks
MOST_LANES = 4096  # each has a walk to finish before any gets far, however soon that would do


class Plan(NamedTuple):
    landscape: Landscape
    seed: Any
    hops: Any  # the most, counting the earlier ones
    earlier: Any
    known: Archive | None  # the minima that those found

    def share(self, index: Any, teams: int) -> Share:
        left = (self.hops - self.earlier).clip(0)
        quota = left // teams + (index < left % teams).astype(np.int32)
        return Share(self.seed, index, quota, (self.earlier + (teams - 1)) // teams)


def most_walkers(hops: int) -> int:
    return max(1, hops // HOPS_PER_WALKER)


def schedule_of_team(landscape: Landscape, asked: Schedule, hops: int, on_cpu: bool) -> Schedule:
    """As for a batch with a start for each walker that these hops can keep busy."""
    task = landscape.task
    walkers = asked.lanes or min(most_walkers(hops), MOST_LANES)
    columns = [jax.ShapeDtypeStruct((walkers, *x.shape), x.dtype) for x in task.variables]
    return schedule_for(columns, template_for(task, asked), walkers, on_cpu)
