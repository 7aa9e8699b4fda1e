"""Time limits, Ctrl-C, files, and going on."""

import signal
import threading

import jax
import numpy as np
import pytest
from landscapes import BOX, CENTRE, X0, ripple_levels, ripples

import scg_jax
from scg_jax import basin_hopping
from scg_jax._api import supervision
from scg_jax._task import supervisor

pytestmark = pytest.mark.usefixtures("float32")
FOR_EVER = {"bounds": BOX, "hops": 10**9}


def test_a_time_limit_ends_it_with_polished_minima():
    for limit in (0, 0.3):
        found = basin_hopping(ripples, X0, time_limit=limit, **FOR_EVER)
        assert 1 <= found.hops < 10**9 and found.success.all()
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x0: basin_hopping(ripples, x0, time_limit=1))(X0)


def test_a_saved_search_goes_on(tmp_path):
    first = basin_hopping(ripples, X0, bounds=BOX, hops=600, checkpoint=tmp_path / "search.npz")
    saved = scg_jax.load(tmp_path / "search.npz")
    assert isinstance(saved, scg_jax.HoppingResult) and saved.hops == 600
    for name in ("x", "fun", "count", "status"):
        np.testing.assert_array_equal(getattr(saved, name), getattr(first, name))
    unchanged = basin_hopping(ripples, saved.state, bounds=BOX, hops=600)
    assert unchanged.hops == 600 and unchanged.count.tolist() == first.count.tolist()
    more = basin_hopping(ripples, saved.state, bounds=BOX, hops=5000)
    assert more.hops == 5000 and more.count[0] > first.count[0]
    np.testing.assert_allclose(more.fun[:5], ripple_levels(5), atol=1e-4)
    assert (
        basin_hopping(ripples, first, bounds=BOX, hops=5000).count.tolist() == more.count.tolist()
    )
    assert basin_hopping(ripples, more.state, target=0.5, **FOR_EVER).hops == 5000
    assert scg_jax.load(tmp_path / "search.npz")[0].x.shape == (3,)


def test_saved_minima_are_solved_again_under_new_data():
    first = basin_hopping(ripples, X0, bounds=BOX, hops=600)
    moved = basin_hopping(lambda x: ripples(x, CENTRE + 0.1, offset=7.0), first.state, bounds=BOX)
    np.testing.assert_allclose(moved.fun[:5], 7 + np.array(ripple_levels(5)), atol=1e-4)
    with pytest.raises(TypeError, match="pass its x"):
        basin_hopping(ripples, first.best().state)


@pytest.mark.parametrize("entry", ["count", "x0/0"])
def test_a_search_that_lacks_an_entry_is_damaged(entry, tmp_path):
    scg_jax.save(path := tmp_path / "search.npz", basin_hopping(ripples, X0, bounds=BOX, hops=600))
    np.savez(path, **{name: array for name, array in np.load(path).items() if name != entry})
    with pytest.raises(ValueError, match="damaged"):
        scg_jax.load(path)


def test_checkpoints_and_ctrl_c_keep_the_minima(tmp_path, monkeypatch):
    written, save = [], supervision.save

    def save_then_interrupt(path, result):
        save(path, result)
        written.append(int(scg_jax.load(path).hops))
        if written[-1] > 3000 and supervisor.CHECKPOINT_SECONDS == 0:
            supervisor.CHECKPOINT_SECONDS = 60
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()

    monkeypatch.setattr(supervisor, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(supervision, "save", save_then_interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            basin_hopping(ripples, X0, checkpoint=tmp_path / "search.npz", **FOR_EVER)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(written) > 2 and written == sorted(written)
    for found in (caught.value.found, scg_jax.load(tmp_path / "search.npz")):
        assert found.hops == written[-1] and found.success.all() and found.fun[0] < 1e-5


def test_progress_shows_the_best_so_far(capsys):
    basin_hopping(ripples, X0, bounds=BOX, hops=3000, progress=True)
    shown = capsys.readouterr().err
    assert "3000/3000" in shown and "best f=0" in shown and "minimize" not in shown
