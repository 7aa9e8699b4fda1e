"""The programs of a plain call. Each is small, and is compiled once.

Only `iterate` and `measure` hold the objective, so every model of one size shares the rest. None
depends on whether the solve is new or resumed, but for `prepare`. An iterate travels between them
as a list of arrays, as a call pays for each node of a pytree.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from scg_jax._core import flattening
from scg_jax._core.cache import Cache
from scg_jax._core.placement import is_cpu
from scg_jax._core.programs import CompilerOptions, Program, find_program
from scg_jax._core.static_tree import StaticTree, split
from scg_jax._core.vectors import Vector
from scg_jax._solver import examination, loop
from scg_jax._solver.curvature import learning
from scg_jax._solver.curvature.measurement import Asking, Measured, ask_for_gradient
from scg_jax._solver.examination import Kind
from scg_jax._solver.iterate import PackedIterate
from scg_jax._task.state import ResultStructure, State, with_contents
from scg_jax._task.supervisor import Pace
from scg_jax._task.task import Task

FEW_ENTRIES = 2048  # in the solver's largest array, so that rare work on it takes no time

_LEVEL = "xla_backend_optimization_level"
_NO_CONSTANTS = ResultStructure([])
_ITERATION_ONLY = ("stop", "rule", "callback")  # functions of the user's, as fields of a task


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """Goes beside the leaves of a pytree."""

    treedef: Any


@dataclasses.dataclass(frozen=True)
class Part:
    """A program that takes an iterate, any other inputs, and then these of the task's arrays."""

    program: Program
    data_at: list[int]


class SlicePrograms:
    """For tasks of one structure. A short solve would notice the search for each program."""

    def __init__(self, static_tree: StaticTree, arrays: list[Any]) -> None:
        # Replace each array by its index, to find which of them a program reads.
        self._numbered: Task = static_tree.fill(range(len(arrays)))
        self._parts: dict[Any, Part] = {}
        self.is_new, self.examined = True, set[Kind]()  # what has been compiled
        self.pace = Pace()
        task: Task = static_tree.fill(arrays)
        self.kinds, self._options = (
            examination.kinds_for(task.settings()),
            compiler_options_for(task),
        )
        self.prepare = self._find(_prepare, (), _start_of(self._numbered), donated=0)
        self.prepare.program.compile_in_background(*[arrays[at] for at in self.prepare.data_at])
        shapes = self.prepare.program.run.eval_shape(*[arrays[at] for at in self.prepare.data_at])
        self.shapes, self._structure = shapes

    def iterate(self) -> Part:
        return self._part(_iterate, others=(_HOLE,))

    def rescale(self) -> Part:
        return self._part(_rescale, has_objective=False)

    def end_round(self) -> Part:
        return self._part(_end_round)

    def measure(self, kind: Kind, falls_back: bool) -> Part:
        return self._part(_measure, (kind, falls_back), uses_up=False)

    def ask(self, kind: Kind, last: Asking | None, jac: Vector | None) -> Part:
        holes = jax.tree.map(lambda _: _HOLE, (last, jac))
        return self._part(_ask, (kind,), holes, has_objective=False, uses_up=False)

    def conclude(self, kind: Kind, measured: list[Any], structure: Structure) -> Part:
        return self._part(_conclude, (kind, structure), ([_HOLE] * len(measured),), False)

    def finish(self) -> Part:
        return self._part(_finish, has_objective=False, uses_up=False)

    def _part(
        self,
        stage: Callable[..., Any],
        options: tuple[Any, ...] = (),
        others: tuple[Any, ...] = (),
        has_objective: bool = True,
        uses_up: bool = True,
    ) -> Part:
        key = stage, options, len(jax.tree.leaves(others))
        if key not in self._parts:
            task = dataclasses.replace(self._numbered, start=[])
            if stage is not _iterate:
                task = dataclasses.replace(task, structure=_NO_CONSTANTS)
                task = task.without("preconditioner", *_ITERATION_ONLY)
            if not has_objective:
                task = task.without("objective")
            point = self._structure.treedef.unflatten([_HOLE] * len(self.shapes))
            donated = len(self.shapes) * uses_up
            self._parts[key] = self._find(stage, (point, *others, *options), task, donated)
        return self._parts[key]

    def _find(self, stage: Callable[..., Any], inputs: Any, numbered: Task, donated: int) -> Part:
        task = jax.tree.map(lambda _: _HOLE, numbered)
        options = self._options[stage not in (_iterate, _measure)]
        program = find_program(stage, (*inputs, task), donated=donated, options=options)[0]
        return Part(program, jax.tree.leaves(numbered))


_HOLE = np.zeros(())  # stands for any array
_known: Cache[SlicePrograms] = Cache()


def programs_for(task: Task) -> tuple[SlicePrograms, list[Any]]:
    """Also returns the task's arrays."""
    arrays, static_tree = split(task)
    return _known.get(static_tree, lambda: SlicePrograms(static_tree, arrays)), arrays


def compiler_options_for(task: Task) -> tuple[CompilerOptions, CompilerOptions]:
    """Those for the programs with the objective, and for the others.

    LLVM's level 1 runs as fast as the default, but may sum in another order. Level 0 runs a third
    as fast, and fuses a product with a sum only in some kernels. The entries of a gradient then see
    residuals that are rounded differently, so it is not for an objective, however small.
    """
    if not is_cpu(None) or jax.config.read("jax_disable_most_optimizations"):
        return (), ()
    usual: CompilerOptions = () if task.method.traits.keeps_rounding else ((_LEVEL, 1),)
    is_small = flattening.size(task.variables) ** (1 + task.plan.dense) <= FEW_ENTRIES
    others, summary = ((_LEVEL, 0),) if is_small else usual, task.objective.function.summary
    if usual and summary.has_while_loop and max(summary.matrix_sizes, default=0) <= FEW_ENTRIES:
        # Lifting each number of an ODE solver out through every loop doubles the time to compile.
        usual += (("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),)
    return usual, others


def _start_of(task: Task) -> Task:
    start = task.start
    if isinstance(start, State):
        start = with_contents(start, structure=_NO_CONSTANTS)
    bare = task.without("objective", *_ITERATION_ONLY)
    return dataclasses.replace(bare, start=start, structure=_NO_CONSTANTS)


def flattened(tree: Any) -> tuple[list[Array], Structure]:
    leaves, treedef = jax.tree.flatten(tree)
    return leaves, Structure(treedef)


def _prepare(task: Task) -> tuple[list[Array], Structure]:
    return flattened(task.first_iterate())


def _iterate(point: PackedIterate, pause_at: Array, task: Task) -> tuple[list[Array], Array]:
    """Also returns all that the host must know: the status, nit, what is due and of which kind."""
    settings = dataclasses.replace(task, pause_at=pause_at).settings()
    point = loop.run(point, task.objective, settings, reviews=False)
    scalars = point.scalars.open()
    kind = examination.kind_due(scalars, settings)
    return jax.tree.leaves(point), jnp.stack([scalars.status, scalars.nit, scalars.due, kind])


def _rescale(point: PackedIterate, task: Task) -> list[Array]:
    return jax.tree.leaves(learning.rescale(point, task.settings()))


def _end_round(point: PackedIterate, task: Task) -> list[Array]:
    assert task.rounds is not None
    return jax.tree.leaves(task.rounds.review(point, task.objective, task.settings()))


def _measure(point: PackedIterate, kind: Kind, falls_back: bool, task: Task) -> Any:
    measurement = kind(point.evaluated(), task.settings())
    measured = examination.measure(measurement, task.objective, jnp.asarray(True), falls_back)
    return *flattened(measured), measured.tally.open().needs_differences


def _ask(point: PackedIterate, last: Any, jac: Any, kind: Kind, task: Task) -> Asking:
    return ask_for_gradient(kind(point.evaluated(), task.settings()), task.plan.dense, last, jac)


def _conclude(
    point: PackedIterate, leaves: list[Array], kind: Kind, structure: Structure, task: Task
) -> list[Array]:
    measured: Measured = structure.treedef.unflatten(leaves)
    measurement = kind(point.evaluated(), task.settings())
    concluded = examination.conclude(measurement, measurement.model(measured), measured.tally)
    return jax.tree.leaves(concluded)


def _finish(point: PackedIterate, task: Task) -> tuple[list[Array], Structure]:
    return flattened(task.result(point))
