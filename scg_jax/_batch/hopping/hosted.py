"""Runs a search from the host in slices, with a team on each core or device of each process.

All teams take the same number of turns in a slice, and share nothing. When one reaches the target,
the others take the slice again up to that turn. So the clock decides no part of the result.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from scg_jax._batch import threads
from scg_jax._batch.hopping import team as teams
from scg_jax._batch.hopping.plan import Plan
from scg_jax._batch.hopping.polish import Finds
from scg_jax._batch.hopping.team import Standing, Team
from scg_jax._batch.progress import BatchBar
from scg_jax._batch.schedule import Schedule
from scg_jax._core.programs import CompilerOptions, call_compiled, find_program
from scg_jax._core.static_tree import split
from scg_jax._solver.iterate import NEVER
from scg_jax._task.supervisor import Supervisor
from scg_jax._tracing.call import CallContext

SLICE_SHARE = 0.05  # of the time so far, as a slice may be taken twice
GROWTH = 16  # the most from one slice to the next


class Crew(NamedTuple):
    """The teams of this process, among all."""

    devices: list[Any]  # one for each team. None stands for the default device.
    sizes: np.ndarray  # how many each process has

    @classmethod
    def of(cls, devices: list[Any], spans_processes: bool) -> "Crew":
        return cls(devices, _gathered(np.int32(len(devices)), spans_processes))

    @property
    def first(self) -> int:
        return int(self.sizes[: jax.process_index() if len(self.sizes) > 1 else 0].sum())

    def gathered(self, rows: list[Any]) -> Any:
        """From a pytree for each team here, one with a leading axis over all teams."""
        padded = rows + rows[:1] * (self.sizes.max() - len(rows))
        own = jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(padded))
        is_real = np.arange(len(padded)) < self.sizes[:, None]
        return jax.tree.map(lambda leaf: leaf[is_real], _gathered(own, len(self.sizes) > 1))


def _gathered(tree: Any, spans_processes: bool) -> Any:
    if spans_processes:
        return multihost_utils.process_allgather(tree)
    return jax.tree.map(lambda leaf: leaf[None], tree)


class HostedTeams:
    """It compiles in the background from the moment that it is made."""

    def __init__(
        self,
        plan: Plan,
        schedule: Schedule,
        crew: Crew,
        call: CallContext,
        options: CompilerOptions,
    ) -> None:
        """`options` are for the program that runs only once."""
        self._crew, self._call, self._teams = crew, call, list[Team]()
        self._programs: list[tuple[Any, list[Any]]] = []
        arrays, static_tree = split(plan._replace(hops=None, earlier=None, seed=None))
        placed = {d: static_tree.fill(jax.device_put(arrays, d)) for d in set(crew.devices)}
        self._earlier = int(plan.earlier)
        for index, device in enumerate(crew.devices, crew.first):
            share, own = plan.share(np.int32(index), int(crew.sizes.sum())), placed[device]
            self._teams.append(
                call_compiled(
                    teams.new_team, share, own.known, own.landscape, schedule, options=options
                )
            )
            inputs = self._teams[-1], np.int32(0), share, own.landscape, schedule
            program, arrays = find_program(teams.advance, inputs)
            if device not in crew.devices[: index - crew.first]:
                program.compile_in_background(*arrays)
            self._programs.append((program, arrays))

    def finds(self) -> Finds:
        rows = [Finds(team.archive, team.failure, team.standing.hops) for team in self._teams]
        minima, failures, hops = self._crew.gathered(rows)
        minima, failures = jax.tree.map(np.concatenate, (minima, failures))
        return Finds(minima, failures, hops)

    def run(
        self, supervisor: Supervisor, bar: BatchBar | None, meanwhile: Callable[[], None]
    ) -> None:
        with supervisor.clock_stopped():
            programs = [(program.compiled(*arrays), arrays) for program, arrays in self._programs]
        length, began = 1, time.perf_counter()
        while True:
            start = time.perf_counter()
            after, taken, standing = self._slice(programs, length, self._teams)
            rate, arrived = taken.max() / (time.perf_counter() - start), standing.has_arrived
            if arrived.any() and (taken > (first := taken[arrived].min())).any():
                after, _, standing = self._slice(programs, first, self._teams)
            self._teams = after
            if bar is not None:
                bar.move_to(self._earlier + standing.hops.sum(), standing.record.min())
            is_late = supervisor.is_out_of_time and standing.hops.any()
            if arrived.any() or standing.is_done.all() or is_late:
                return
            meanwhile()
            seconds = threads.SHORTEST_SECONDS + SLICE_SHARE * (time.perf_counter() - began)
            length = min(
                int(rate * min(seconds, threads.LONGEST_SECONDS)) + 1,
                GROWTH * length,
                supervisor.slice_length(rate),
                NEVER,
            )
            length = int(self._crew.gathered([np.int32(length)] * len(after)).min())

    def _slice(
        self, programs: list[Any], turns: int, before: list[Team]
    ) -> tuple[list[Team], np.ndarray, Standing]:
        outputs: list[Any] = [None] * len(before)

        def work(place: int, _: CallContext = self._call) -> None:
            """It holds the call, as after Ctrl-C a slice still needs its callbacks."""
            (program, arrays), leaves = programs[place], jax.tree.leaves(before[place])
            found = program(*leaves, np.int32(turns), *arrays[len(leaves) + 1 :])
            outputs[place] = found[0], jax.device_get((found[1], found[0].standing))

        threads.run_in_threads(work, list(range(len(before))), meanwhile=lambda: None)
        after, summaries = map(list, zip(*outputs, strict=True))
        taken, standing = self._crew.gathered(summaries)
        return after, taken, standing
