"""The programs that solve one chunk of a batch on one device.

They are compiled in the caller's thread, and so under its JAX settings.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._batch import host_arrays, solve_programs
from scg_jax._batch.host_arrays import Rows
from scg_jax._batch.template import BatchTemplate, solve_rows
from scg_jax._batch.vmap_rule import UnpaddedRows
from scg_jax._core.programs import compile_ahead
from scg_jax._core.static_tree import split
from scg_jax._core.status import Status
from scg_jax._core.vectors import select
from scg_jax._solver.iterate import NEVER
from scg_jax._task.result import Result
from scg_jax._task.state import State, contents_of, with_contents, without_large_factor
from scg_jax._task.supervisor import Pace, Supervisor


def chunk_solver_for(
    columns: list[Any], template: BatchTemplate, device: Any, capacity: int, supervisor: Supervisor
) -> "WholeChunks | SlicedChunks":
    arrays, static_tree = split(template)
    template = static_tree.fill(jax.device_put(arrays, device))  # once, and not for each chunk
    padding = _Padding(columns, device, capacity)
    if supervisor.needs_clock:
        return SlicedChunks(padding, template, supervisor)
    return WholeChunks(padding, template)


@dataclasses.dataclass(frozen=True)
class _Padding:
    """Brings any number of rows to the one size that a program is compiled for."""

    kinds: list[Any]
    device: Any
    capacity: int

    def blank(self) -> list[Array]:
        zeros = [host_arrays.pad(host_arrays.empty(kind, 0), self.capacity) for kind in self.kinds]
        return host_arrays.from_host(zeros, self.kinds, self.device)

    def inputs(self, rows: Rows) -> list[Any]:
        padded = [host_arrays.pad(column, self.capacity) for column in rows]
        return host_arrays.as_inputs(padded, self.kinds, self.device)


class WholeChunks:
    """Solves a chunk to its end in one call."""

    def __init__(self, padding: _Padding, template: BatchTemplate) -> None:
        self._padding, blank = padding, padding.blank()
        share = UnpaddedRows(np.int32(0), padding.capacity)
        self._program, inputs = compile_ahead(solve_rows, blank, share, template)
        self._shared = inputs[len(blank) + 1 :]
        self.output_kinds = self._program.out_info

    def unstarted(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        """Nothing is read before the end, so no row needs a result before it is solved."""
        return iter(())

    def solve(self, rows: Rows) -> Iterator[Rows]:
        count = len(rows[0])
        found = self._program(*self._padding.inputs(rows), np.int32(count), *self._shared)
        yield _to_host(found, count)


class SlicedChunks:
    """Hands back what it has after every slice, so that even one long solve can be cut short."""

    def __init__(self, padding: _Padding, template: BatchTemplate, supervisor: Supervisor) -> None:
        self._padding, self._supervisor, blank = padding, supervisor, padding.blank()
        self._prepare, inputs = compile_ahead(_prepare_rows, blank, template)
        self._shared = inputs[len(blank) :]
        example = self._prepare(*inputs)
        share = UnpaddedRows(np.int32(0), padding.capacity)
        self._advance, _ = compile_ahead(
            _advance_rows, example.state, blank, share, np.int32(0), template
        )
        self.output_kinds = _for_results(self._advance.out_info)
        self._pace, self._lanes = Pace(), template.schedule.lanes or 1

    def unstarted(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        """The results that stand for rows until their turn comes."""
        for first in range(0, len(rows[0]), self._padding.capacity):
            taken = slice(first, min(first + self._padding.capacity, len(rows[0])))
            inputs = self._padding.inputs([column[taken] for column in rows])
            prepared = self._prepare(*inputs, *self._shared)
            yield taken, _to_host(_for_results(prepared), taken.stop - first)

    def solve(self, rows: Rows) -> Iterator[Rows]:
        """A chunk may be far slower than the last, and sharing the time out would finish no row.

        So a later slice takes up only the first rows: twice as many as the one before finished.
        """
        count, inputs = len(rows[0]), self._padding.inputs(rows)
        result, taken_up = self._prepare(*inputs, *self._shared), np.arange(count)

        def advance(length: int) -> tuple[int, int]:
            nonlocal result, taken_up
            before, states = np.asarray(result.nit)[:count], jax.tree.leaves(result.state)
            counts = np.int32(taken_up[-1] + 1), np.int32(length)
            result = self._advance(*states, *inputs, *counts, *self._shared)
            running = np.asarray(result.status)[:count] == Status.RUNNING
            finished = np.count_nonzero(~running[taken_up])
            taken_up = np.flatnonzero(running)[: max(self._lanes, 2 * finished)]
            return np.sum(np.asarray(result.nit)[:count] - before), len(taken_up)

        for _ in self._supervisor.slices(advance, self._pace, count):
            yield _to_host(_for_results(result), count)


def _prepare_rows(columns: list[Array], template: BatchTemplate) -> Result:
    def prepare(row: list[Array]) -> Result:
        result = template.task_for(row).prepare()
        return Result(result.success, _nan_unless_evaluated(result.state))

    return jax.vmap(prepare)(columns)


def _nan_unless_evaluated(state: State) -> State:
    def mark(leaf: Array) -> Array:
        is_float = jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(state.nfev > 0, leaf, jnp.nan) if is_float else leaf

    contents = contents_of(state)
    fun, jac, aux = jax.tree.map(mark, (state.fun, contents.jac, contents.aux))
    return dataclasses.replace(with_contents(state, jac=jac, aux=aux), fun=fun)


def _advance_rows(
    states: State, columns: list[Array], share: UnpaddedRows, length: Array, template: BatchTemplate
) -> Result:
    def advance(state: State, row: list[Array]) -> Result:
        # A step multiplies the old gradient by 0 even at a start, so that may not be NaN.
        jac = [jnp.where(state.nfev > 0, leaf, 0) for leaf in contents_of(state).jac]
        start, pause_at = (
            with_contents(state, jac=jac),
            state.nit + jnp.minimum(length, NEVER - state.nit),
        )
        task = dataclasses.replace(template.task_for(row), start=start, pause_at=pause_at)
        return solve_programs.solve(task, template.schedule, share)

    is_taken_up = jnp.arange(share.total) < share.count
    waiting = Result(states.status == Status.CONVERGED, states)
    return jax.vmap(select)(is_taken_up, jax.vmap(advance)(states, columns), waiting)


def _for_results(result: Result) -> Result:
    return Result(result.success, without_large_factor(result.state))


def _to_host(result: Result, count: int) -> Rows:
    return [host_arrays.to_host(leaf)[:count] for leaf in jax.tree.leaves(result)]
