"""Takes a checked call of `basin_hopping` through its hops and its polish to a result."""

import dataclasses
import time
from functools import partial
from typing import Any

import jax
import numpy as np

from scg_jax._api.slice_programs import compiler_options_for
from scg_jax._api.slice_stages import Stages
from scg_jax._api.slices import solve_in_slices
from scg_jax._batch import host_arrays, threads
from scg_jax._batch.hopping import polish, resuming, staged
from scg_jax._batch.hopping.hosted import Crew, HostedTeams
from scg_jax._batch.hopping.plan import Plan, most_walkers, schedule_of_team
from scg_jax._batch.hopping.polish import Finds, Polished
from scg_jax._batch.hopping.result import HoppingResult
from scg_jax._batch.host_arrays import Rows
from scg_jax._batch.processes import local_devices
from scg_jax._batch.progress import BatchBar
from scg_jax._batch.schedule import Schedule
from scg_jax._batch.template import invert_hessians
from scg_jax._core.placement import home_of, is_cpu
from scg_jax._core.programs import call_compiled
from scg_jax._implicit import inverse_hessian
from scg_jax._task.state import ResultStructure, contents_of, without_large_factor
from scg_jax._task.supervisor import Supervisor
from scg_jax._task.task import Task
from scg_jax._tracing.call import CallContext

GRACE_SECONDS = 1.0  # after a time limit, for polishing all minima but the lowest


@dataclasses.dataclass(frozen=True)
class Search:
    plan: Plan
    earlier: Finds | None  # those of a saved search
    task: Task  # with the user's own options, for the polish
    structure: ResultStructure
    asked: Schedule
    devices: list[Any] | None
    progress: bool
    call: CallContext

    def as_one_program(self) -> Polished:
        devices, hops = self.devices and tuple(self.devices), int(self.plan.hops)
        on_cpu = is_cpu(devices[0] if devices else None)
        team = schedule_of_team(
            self.plan.landscape, self.asked, hops // len(devices or [0]), on_cpu
        )

        def polished(finds: Finds) -> Polished:
            schedule = Schedule(on_cpu=None if self.call.is_staged else on_cpu)
            return self.call.run(polish.polish, finds, self.task, schedule)

        plan, earlier = resuming.continued(self.plan, self.earlier, polished)
        finds = self.call.run(staged.search, plan, team, devices, hops if self.progress else None)
        return polished(resuming.joined(finds, earlier))

    def from_host(self, supervisor: Supervisor) -> Polished:
        local, hops = local_devices(self.devices, home_of(self.task)), int(self.plan.hops)
        spans_processes = len(local) < len(self.devices or ())
        own_hops = hops // (jax.process_count() if spans_processes else 1)
        workers = threads.workers_for(local, self.task)[: most_walkers(own_hops)]
        team = schedule_of_team(
            self.plan.landscape, self.asked, own_hops // len(workers), is_cpu(local[0])
        )
        polished = partial(self._polished_in_turn, supervisor)
        with supervisor.clock_stopped():
            plan, earlier = resuming.continued(self.plan, self.earlier, polished)
            crew, options = Crew.of(workers, spans_processes), compiler_options_for(self.task)[1]
            teams = HostedTeams(plan, team, crew, self.call, options)
            polishing = Stages(self.task, Supervisor(None, None))
            polishing.begin(None)  # so that all programs compile side by side
            polishing.wait_for_compilations()

        def so_far() -> Polished:
            return polished(resuming.joined(teams.finds(), earlier))

        bar = BatchBar(hops, "basin_hopping", "hops") if self.progress else None
        try:
            teams.run(
                supervisor, bar, lambda: supervisor.checkpoint_if_due(lambda: self.result(so_far()))
            )
        except KeyboardInterrupt as interruption:
            if not spans_processes:  # where the others would not answer
                vars(interruption)["found"] = found = self.result(so_far())
                interruption.add_note("Its attribute `found` has the minima so far.")
                supervisor.checkpoint(lambda: found)
            raise
        finally:
            if bar is not None:
                bar.close()
        return so_far()

    def _polished_in_turn(self, supervisor: Supervisor, finds: Finds) -> Polished:
        """By the programs of a plain `minimize`, which compile in half the time of a batch's."""
        task, options = self.task, compiler_options_for(self.task)[1]
        starts = call_compiled(polish.choose_starts, finds, task.variables, options=options)
        starts, rows, deadline = jax.device_get(starts), list[Rows](), np.inf
        while len(rows) < starts.is_real.sum() and time.monotonic() < deadline:
            start: Any = [np.array(column[len(rows)]) for column in starts.columns]
            own = dataclasses.replace(task, start=start)
            solved = solve_in_slices(own, Supervisor(None, None), self.call.calls_python, None)
            solved = dataclasses.replace(solved, state=without_large_factor(solved.state))
            rows.append(list(map(host_arrays.to_host, jax.tree.leaves(solved))))
            if supervisor.is_out_of_time:
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        is_real = np.arange(len(starts.is_real)) < len(rows)
        rows += rows[:1] * (len(is_real) - len(rows))
        columns = [np.stack(column) for column in zip(*rows, strict=True)]
        batch = _with_leaves(solved, columns)
        starts = starts._replace(is_real=is_real)
        return call_compiled(polish.report, batch, starts, task.variables, options=options)

    def with_inverse_hessians(self, polished: Polished) -> Polished:
        columns = contents_of(polished.result.state).x
        invert = partial(
            self.call.run, invert_hessians, columns, polish.template_for(self.task, Schedule())
        )
        return polished._replace(result=inverse_hessian.added_to(polished.result, invert))

    def result(self, polished: Polished) -> HoppingResult:
        """A plain call drops the spare rows, on the host so that it compiles nothing."""
        found = polished.result, polished.origin
        if self.call.is_plain:
            size = np.count_nonzero(np.asarray(polished.archive.arrivals))
            rows = [host_arrays.to_host(leaf)[:size] for leaf in jax.tree.leaves(found)]
            found = _with_leaves(found, rows)
        result, origin = found
        structure = dataclasses.replace(self.structure, origin=origin)
        return HoppingResult(result.success, structure.attach_to(result.state))


def _with_leaves(like: Any, leaves: Rows) -> Any:
    """A pytree of that structure, and on that device."""
    kinds, treedef = jax.tree.flatten(like)
    return jax.tree.unflatten(treedef, host_arrays.from_host(leaves, kinds, home_of(kinds)))
