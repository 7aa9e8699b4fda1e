"""The programs of a solve in slices: one prepares a state, and one takes it to the next.

Preparing does not depend on the objective, nor a slice on whether the solve is new or resumed, so
both are widely shared. A short solve would notice the search for them, so a task keeps its own.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core.cache import Cache
from scg_jax._core.programs import Program, find_program
from scg_jax._core.static_tree import StaticTree, split
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure, State, with_contents
from scg_jax._task.task import Task

_NO_CONSTANTS = ResultStructure([])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StateStructure:
    """Comes out beside the leaves, which spares each call the building of a `State`."""

    treedef: Any


class SlicePrograms:
    """For tasks of one structure. A state travels between the programs as a list of arrays."""

    def __init__(self, static_tree: StaticTree, arrays: list[Any]) -> None:
        # Replace each array by its index, to find which belong to the start and which to the data.
        numbered = static_tree.fill(range(len(arrays)))
        self.start_at = jax.tree.leaves(_start_of(numbered))
        self.data_at = jax.tree.leaves(_all_but_start(numbered))
        task = static_tree.fill(arrays)
        self.prepare, inputs = find_program(_prepare, (_start_of(task),))
        self._treedef: Any = self.prepare.run.eval_shape(*inputs)[1].treedef
        self._task = split(_all_but_start(task))[1]
        self._slices: dict[bool, Program] = {}

    def state_of(self, leaves: list[Any]) -> State:
        return self._treedef.unflatten(leaves)

    def slice(self, examines: bool) -> Program:
        """The program for a slice. It takes a state, which is donated, a length and the data."""
        if examines not in self._slices:
            size, hole = self._treedef.num_leaves, np.zeros(())
            inputs = (
                self.state_of([hole] * size),
                hole,
                self._task.fill([hole] * len(self.data_at)),
            )
            stage = _slice if examines else _slice_until_examination
            self._slices[examines] = find_program(stage, inputs, donated=size)[0]
        return self._slices[examines]


_known: Cache[SlicePrograms] = Cache()


def prepare(task: Task) -> tuple[SlicePrograms, list[Array], list[Any]]:
    """The programs, the first state, and the data."""
    arrays, static_tree = split(task)
    programs = _known.get(static_tree, lambda: SlicePrograms(static_tree, arrays))
    state, _ = programs.prepare.run(*[arrays[at] for at in programs.start_at])
    return programs, state, [arrays[at] for at in programs.data_at]


def _start_of(task: Task) -> Task:
    start = _without_constants(task.start) if isinstance(task.start, State) else task.start
    bare = task.without("objective", "stop", "rule", "callback")
    return dataclasses.replace(bare, start=start, structure=_NO_CONSTANTS)


def _all_but_start(task: Task) -> Task:
    return dataclasses.replace(task, start=[])


def _prepare(task: Task) -> tuple[list[Array], _StateStructure]:
    leaves, treedef = jax.tree.flatten(task.prepare().state)
    return leaves, _StateStructure(treedef)


def _slice(state: State, length: Array, task: Task) -> Any:
    return _outputs(dataclasses.replace(task, start=state, slice_length=length).run())


def _slice_until_examination(state: State, length: Array, task: Task) -> Any:
    task = dataclasses.replace(task, start=state, slice_length=length)
    return _outputs(task.run_until_examination())


def _outputs(result: Result) -> tuple[list[Array], Array, Array]:
    """The state, whether it is a success, and what the host must know: the status and nit."""
    leaves = jax.tree.leaves(_without_constants(result.state))
    return leaves, result.success, jnp.stack([result.status, result.nit])


def _without_constants(state: State) -> State:
    return with_contents(state, structure=_NO_CONSTANTS)
