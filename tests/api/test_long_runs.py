"""Ctrl-C, `time_limit` and `checkpoint`. Nothing is timed: a solve that ignores them hangs."""

import errno
import gc
import os
import signal
import subprocess
import sys
import threading
import time
import types

import jax
import numpy as np
import pytest
from helpers import LEAN, ROOT, assert_same_run, no_compiling, rosen
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import Status, load, minimize, multistart
from scg_jax._batch import threads
from scg_jax._implicit import inverse_hessian
from scg_jax._task import supervisor

QUICK = {"gtol": 1e-6, "method": "prp+"}
LEAN_RUN = LEAN | {"gtol": 1e-4}
ENDLESS = {"gtol": 0, "maxiter": np.inf, "method": lambda step: 0 * step.dd}  # steepest descent
STARTS = np.random.default_rng(0).uniform(-1, 1, (40, 8))


def narrow_bowl(x):
    return np.geomspace(1, 1e14, 8) @ x**2


@pytest.fixture
def short_slices(monkeypatch):
    monkeypatch.setattr(supervisor, "SLICE_SECONDS", 0)


@pytest.mark.parametrize(
    "options", [{}, pytest.param(QUICK, marks=pytest.mark.slow)], ids=["default", "gtol"]
)
def test_the_path_does_not_depend_on_where_the_slices_end(options, monkeypatch):
    whole = minimize(rosen, STARTS[0], **options)
    monkeypatch.setattr(supervisor, "SLICE_SECONDS", 0)
    with no_compiling():
        assert_same_run(minimize(rosen, STARTS[0], time_limit=1e6, **options), whole)
    cut = minimize(rosen, STARTS[0], time_limit=0, **options)
    assert (cut.status, cut.success, cut.nit) == (Status.TIME_LIMIT, False, 1)
    assert_allclose(cut.fun, rosen(cut.x))
    assert cut.fun < rosen(STARTS[0])
    assert_same_run(minimize(rosen, cut.state, **options), whole)


def test_a_clock_that_is_stopped_twice_gains_no_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(supervisor, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    clock = supervisor.Supervisor(1.0, None)
    with clock.clock_stopped(), clock.clock_stopped():
        now[0] = 10.0
    assert not clock.is_out_of_time
    now[0] = 11.0
    assert clock.is_out_of_time


def test_a_time_limit_ends_a_solve_with_its_best_point_and_its_checkpoint(tmp_path):
    result = minimize(narrow_bowl, STARTS[0], time_limit=0.1, checkpoint=tmp_path / "a", **ENDLESS)
    assert result.status == Status.TIME_LIMIT == 9
    assert_allclose(result.fun, narrow_bowl(result.x))
    assert_same_run(load(tmp_path / "a"), result)


def test_ctrl_c_ends_a_solve_and_writes_the_checkpoint(tmp_path, monkeypatch):
    def interrupt_in_the_third_slice(self, rate):
        slices.append(None)
        if len(slices) == 3:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        return 10_000

    monkeypatch.setattr(supervisor.Supervisor, "slice_length", interrupt_in_the_third_slice)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for checkpoint in (None, tmp_path / "a"):
            slices = []
            with pytest.raises(KeyboardInterrupt):
                minimize(narrow_bowl, STARTS[0], checkpoint=checkpoint, **ENDLESS)
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    saved = load(tmp_path / "a")
    assert saved.status == Status.RUNNING and saved.nit >= 20_000
    assert_allclose(saved.fun, narrow_bowl(saved.x))


@pytest.mark.parametrize(("solve", "x0"), [(minimize, STARTS[0]), (multistart, STARTS)])
def test_ctrl_c_during_the_hessian_keeps_the_solve(solve, x0, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(inverse_hessian, "added_to", interrupt)
    options = LEAN_RUN | {"schedule": "serial"} if solve is multistart else {}
    with pytest.raises(KeyboardInterrupt):
        solve(rosen, x0, hess_inv=True, checkpoint=tmp_path / "a", **options)
    assert load(tmp_path / "a").success.all()


@pytest.mark.slow
def test_a_chunk_that_outlives_ctrl_c_can_still_call_back(caplog):
    def callback(state):
        if not seen:
            signal.raise_signal(signal.SIGINT)
            interrupted.wait(60)
        seen.append(int(state.nit))

    seen, interrupted = [], threading.Event()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        multistart(rosen, STARTS[:1], callback=callback, maxiter=3, **QUICK)
    except KeyboardInterrupt:
        pass
    finally:
        signal.signal(signal.SIGINT, before)
    gc.collect()
    interrupted.set()
    for thread in threading.enumerate():
        if thread.name == "scg_jax worker":
            thread.join()
    assert seen == [1, 2, 3] and not caplog.records


def test_a_checkpoint_that_cannot_be_written_stays_and_the_solve_goes_on(
    tmp_path, monkeypatch, short_slices
):
    def sync_twice(descriptor):
        syncs.append(descriptor)
        if len(syncs) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    syncs = []
    monkeypatch.setattr(supervisor, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(os, "fsync", sync_twice)
    with pytest.warns(UserWarning, match="could not be written.*No space left"):
        assert minimize(rosen, STARTS[0], checkpoint=tmp_path / "a").success
    assert os.listdir(tmp_path) == ["a"]
    assert load(tmp_path / "a").nit == 2


@pytest.mark.parametrize(
    ("schedule", "method"),
    [
        ("serial", LEAN_RUN),
        *(pytest.param(name, {}, marks=pytest.mark.slow) for name in ("serial", "pool")),
    ],
)
def test_a_batch_takes_the_same_paths_in_slices_of_any_length(schedule, method, monkeypatch):
    options = method | {"schedule": schedule, "time_limit": 1e6}
    whole = multistart(rosen, STARTS, **options)
    assert whole.success.all()
    monkeypatch.setattr(supervisor, "SLICE_SECONDS", 0)
    assert_same_run(multistart(rosen, STARTS, **options), whole)

    none = multistart(rosen, STARTS, **options | {"time_limit": 0})
    assert_array_equal(none.status, Status.TIME_LIMIT)
    assert_array_equal(none.x, STARTS)
    assert np.isnan(none.fun).all() and np.isnan(none.jac).all() and not none.nfev.any()
    assert_same_run(multistart(rosen, none.state, **options), whole)


@pytest.mark.slow
def test_a_time_limit_cuts_into_the_solves_of_a_batch():
    batch = multistart(narrow_bowl, STARTS[:2], time_limit=0.5, **ENDLESS)
    assert_array_equal(batch.status, Status.TIME_LIMIT)
    assert_allclose(batch.fun[0], narrow_bowl(batch.x[0]))


KILLED = """
import jax, numpy as np, scg_jax
from helpers import rosen
from scg_jax._task import supervisor

jax.config.update("jax_enable_x64", True)
supervisor.CHECKPOINT_SECONDS = 0
starts = np.random.default_rng(0).uniform(-1, 1, (200_000, 8))
scg_jax.multistart(rosen, starts, gtol=1e-4, method="scgmmwls", checkpoint="batch.npz")
"""


def test_a_batch_that_is_killed_resumes_from_its_checkpoint(tmp_path):
    settings = {"PYTHONPATH": str(ROOT / "tests"), "JAX_DISABLE_MOST_OPTIMIZATIONS": "True"}
    path = tmp_path / "batch.npz"
    with subprocess.Popen(
        [sys.executable, "-c", KILLED], cwd=tmp_path, env=os.environ | settings
    ) as process:
        try:
            while process.poll() is None and not (path.exists() and load(path).success.any()):
                time.sleep(0.1)
        finally:
            process.kill()
    saved = load(path)
    done, waiting = (np.flatnonzero(flags)[:20] for flags in (saved.success, saved.nfev == 0))
    assert len(done) and len(waiting)
    part = saved[np.r_[done, waiting]]
    resumed = multistart(rosen, part.state, **LEAN_RUN)
    assert resumed.success.all()
    assert_same_run(resumed[: len(done)], saved[done])
    assert np.abs(jax.vmap(jax.grad(rosen))(resumed.x)).max() <= 1.001e-4


@pytest.mark.parametrize("option", [{"time_limit": 1}, {"checkpoint": "a.npz"}])
def test_both_options_are_refused_under_a_transformation(option):
    for solve, x0 in ((minimize, STARTS[0]), (multistart, STARTS)):
        for transform, argument in ((jax.jit, x0), (jax.vmap, x0[None])):
            with pytest.raises(TypeError, match="look at the clock"):
                transform(lambda x0, solve=solve: solve(rosen, x0, **option))(argument)


@pytest.mark.parametrize(
    "option",
    [{"time_limit": -1}, {"time_limit": "1 h"}, {"checkpoint": 3}, {"checkpoint": "no/folder.npz"}],
)
def test_bad_values_are_refused_before_the_solve(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must"):
        minimize(rosen, STARTS[0], **option)


@pytest.mark.parametrize("is_loaded", [True, False])
@pytest.mark.slow
def test_starts_are_finished_in_turn_though_those_before_them_took_no_time(
    is_loaded, monkeypatch, tmp_path
):
    """The clock counts iterations: 2,000 for a slice, and 16,000 in all."""

    def even_slices(self, advance, pace, running):
        while running:
            taken, running = advance(max(1, 2000 // running))
            slices.append(taken)
            yield running

    def solve(x0s, **options):
        return multistart(rosen, x0s, **LEAN_RUN | {"schedule": "serial"} | options)

    slices, starts = [], np.vstack([np.ones((3000, 8)), np.tile(STARTS, (25, 1))])
    monkeypatch.setattr(threads, "workers_for", lambda devices, _: devices)
    monkeypatch.setattr(threads, "LONGEST_SECONDS", 1e6)  # as after very quick starts
    if is_loaded:
        solve(starts, maxiter=0, checkpoint=tmp_path / "a")
        starts = load(tmp_path / "a").state
    monkeypatch.setattr(supervisor.Supervisor, "slices", even_slices)
    is_late = property(lambda _: sum(slices) >= 16_000)
    monkeypatch.setattr(supervisor.Supervisor, "is_out_of_time", is_late)
    batch = solve(starts, time_limit=1e6)
    success, nit = np.asarray(batch.success), np.asarray(batch.nit)
    assert success[:3000].all() and not success.all()
    assert nit[success].sum() > nit.sum() / 2
