"""Drives the stages: an outer loop of iterations, with the line search nested inside."""

from collections.abc import Callable

import jax
from jax import Array

from scg_jax._problem.objective import Evaluation, Objective
from scg_jax._solver import line_search, report, stages
from scg_jax._solver.settings import Settings
from scg_jax._solver.state import State
from scg_jax._status import Status


def run(
    state: State,
    objective: Objective,
    settings: Settings,
    until: Callable[[State], Array] | None = None,
) -> State:
    """Iterate until the state is finished, or sooner if `until` says so."""

    def is_wanted(state: State) -> Array:
        running = state.status == Status.RUNNING
        return running if until is None else running & ~until(state)

    def iterate(carry: tuple[State, Evaluation]) -> tuple[State, Evaluation]:
        state, scratch = carry
        # Under vmap a finished lane runs this too, and must not keep the inner loops going.
        wanted = is_wanted(state)
        probed = jax.lax.while_loop(
            lambda probing: probing.active,
            lambda probing: stages.take_probe(probing, state, objective, settings),
            stages.begin_probe(state, settings, wanted),
        )
        search, trial = jax.lax.while_loop(
            lambda carry: carry[0].active,
            lambda carry: stages.take_trial(carry[0], probed, state, objective, settings),
            (line_search.begin(state, probed.alpha, wanted), scratch),
        )
        new, move, stalled = stages.finish_search(state, probed, search, trial, settings)
        new = stages.examine_stall(new, objective, settings, stalled)
        return report.close_iteration(state, new, move, wanted, settings), trial

    # Carrying the trial's buffers saves clearing them for every search.
    scratch = Evaluation(state.fun, state._gradient, state._aux)
    return jax.lax.while_loop(lambda carry: is_wanted(carry[0]), iterate, (state, scratch))[0]
