"""Chooses how to run a batch, from the device and the problem."""

import dataclasses
import math
from typing import Any

import jax

from scg_jax._batch.task_batch import TaskBatch
from scg_jax._core import flattening

NAMES = ("auto", "serial", "pool", "accelerator")
SHARED_MATRIX = 2**16  # entries, from which a product with many lanes at once pays
POOL_LANES, POOL_PASSES, POOL_BYTES = 64, 4, 2**26
ACCELERATOR_LANES, ACCELERATOR_PASSES, ACCELERATOR_BYTES = 2**16, 16, 2**31
_VECTORS_IN_A_LANE, _MATRICES_IN_A_LANE = 12, 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """As the user asked for it, or as `choose` has completed it."""

    name: str = "auto"
    lanes: int | None = None
    on_cpu: bool | None = None  # None if the program may be lowered for any platform

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in NAMES:
            names = ", ".join(map(repr, NAMES))
            raise ValueError(f"schedule must be one of {names}; got {self.name!r}.")
        if self.lanes is not None and not (type(self.lanes) is int and self.lanes >= 1):
            raise ValueError(f"lanes must be None or an integer >= 1, got {self.lanes!r}.")
        if self.name == "serial" and self.lanes not in (None, 1):
            raise ValueError(f'schedule="serial" has one lane, but lanes={self.lanes}.')

    @property
    def passes(self) -> int:
        """Those of a pool between tests of its loop's condition."""
        return POOL_PASSES if self.name == "pool" else ACCELERATOR_PASSES


SERIAL = Schedule("serial", 1)


def choose(asked: Schedule, tasks: TaskBatch, on_cpu: bool) -> Schedule:
    name = asked.name
    if tasks.example().callback is not None:
        if name not in ("auto", "serial") or asked.lanes not in (None, 1):
            raise ValueError('A callback needs schedule="serial": it sees one solve at a time.')
        return SERIAL
    if name == "auto" and not on_cpu:
        name = "accelerator"
    elif name == "auto":
        wide = asked.lanes is not None or (tasks.size >= 8 and _gains_from_lanes(tasks))
        name = "pool" if wide else "serial"
    if name == "serial":
        return SERIAL
    most, budget = (
        (POOL_LANES, POOL_BYTES) if name == "pool" else (ACCELERATOR_LANES, ACCELERATOR_BYTES)
    )
    lanes = asked.lanes or max(1, min(most, budget // _bytes_in_a_lane(tasks)))
    return Schedule(name, min(lanes, tasks.size))


def _gains_from_lanes(tasks: TaskBatch) -> bool:
    """Whether the objective multiplies by a matrix that the lanes share."""
    function = tasks.example().objective.function
    shared = zip(function.arrays, tasks.shared().objective.function.arrays, strict=True)
    sizes = {array.size for array, is_shared in shared if is_shared}
    return max(sizes & function.summary.matrix_sizes, default=0) >= SHARED_MATRIX


def _bytes_in_a_lane(tasks: TaskBatch) -> int:
    """A generous guess: the solver's arrays, and every value that the objective works out."""
    task = tasks.example()
    values = task.objective.function.summary.bytes
    point = tasks.shapes_of(lambda task: task.first_iterate().vectors)
    matrices = _MATRICES_IN_A_LANE * flattening.size(point.x) * task.plan.dense
    return values + _bytes(point.history) + (_VECTORS_IN_A_LANE + matrices) * _bytes(point.x)


def _bytes(tree: Any) -> int:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)
