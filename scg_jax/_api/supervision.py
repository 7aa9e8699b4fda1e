"""Sets up `time_limit` and `checkpoint`, or says why they cannot work."""

from functools import partial
from pathlib import Path
from typing import Any

import jax

from scg_jax._api.saving.results import save
from scg_jax._core.warn import warn_caller
from scg_jax._task.options import Options
from scg_jax._task.result import Result
from scg_jax._task.state import ResultStructure
from scg_jax._task.supervisor import Supervisor
from scg_jax._tracing.call import CallContext


def supervisor_for(
    options: Options,
    call: CallContext,
    structure: ResultStructure | None,
    inputs: Any,
    devices: Any = None,
) -> Supervisor:
    """`structure` is for results that will come without their own."""
    path = options.checkpoint
    supervisor = Supervisor(
        options.time_limit, None if path is None else partial(_write, path, structure)
    )
    if supervisor.needs_clock and not call.is_plain:
        raise TypeError(
            "time_limit and checkpoint need Python to look at the clock while the solve runs, "
            "which it cannot do under jit, vmap, scan or grad. Make the call "
            "outside them, or limit the work with maxiter."
        )
    if supervisor.needs_clock and _spans_processes(inputs, devices or ()):
        raise ValueError(
            "time_limit and checkpoint work within one process, as the clocks of several would "
            "disagree. Give each process a solve of its own, or limit the work with maxiter."
        )
    return supervisor


def _spans_processes(inputs: Any, devices: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    elsewhere = any(device.process_index != jax.process_index() for device in devices)
    return elsewhere or not all(array.is_fully_addressable for array in arrays)


def _write(path: Path, structure: ResultStructure | None, result: Result) -> None:
    """A full disk is no reason to throw a long solve away."""
    state = result.state if structure is None else structure.attach_to(result.state)
    try:
        save(path, Result(result.success, state))
    except OSError as error:
        warn_caller(f"The checkpoint {path} could not be written, and is as it was: {error}")
