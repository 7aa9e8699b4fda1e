"""`save` and `load`."""

import collections
import io
import json
import os
import stat
import zipfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, ROOT, least_squares
from numpy.testing import assert_allclose, assert_array_equal

from scg_jax import BatchResult, Status, load, minimize, multistart, save

QUICK = {"gtol": 1e-9, "method": "prp+"}  # which compiles soonest
FORMAT_1 = ROOT / "tests/data/format_1.npz"
FORMAT_2 = ROOT / "tests/data/format_2.npz"
RNG = np.random.default_rng(0)
DATA = MATRIX, TARGETS = RNG.normal(size=(12, 4)), RNG.normal(size=12)
FIELDS = [
    "x",
    "fun",
    "jac",
    "aux",
    "success",
    "undetermined",
    "status",
    "nit",
    "nfev",
    "njev",
    "nhev",
    "history",
    "hess_inv",
]


class Line(NamedTuple):
    slope: float
    intercept: float


def line_misfit(x):
    residuals = x["line"].slope * jnp.arange(3) + x["line"].intercept - jnp.array([1, 3, 4])
    return x["weight"] * residuals @ residuals, {"residuals": residuals, "unit": "m"}


LINE_START = {"line": Line(0.0, 0.0), "weight": 0.5}
LINE_OPTIONS = QUICK | {"has_aux": True, "fixed": {"line": False, "weight": True}}


def assert_same_fields(actual, expected):
    def bits(leaf):
        is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
        return np.asarray(jax.random.key_data(leaf) if is_key else leaf)

    for name in FIELDS:
        found, wanted = (jax.tree.map(bits, getattr(one, name)) for one in (actual, expected))
        assert jax.tree.structure(found) == jax.tree.structure(wanted), name
        for left, right in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
            assert (left.dtype, left.tobytes()) == (right.dtype, right.tobytes()), name


def assert_refused_or_whole(path, original):
    try:
        loaded = load(path)
    except ValueError as error:
        assert "bad.npz" in str(error)
    else:
        assert_same_fields(loaded, original)


def test_a_file_of_format_1_opens_whole_and_resumes():
    """The line through (0, 1), (1, 3) and (2, 4), by least squares. Never write this file anew."""
    result = load(FORMAT_1, like=LINE_START)
    assert result.success and (result.nit, result.nfev, result.njev, result.nhev) == (2, 8, 3, 0)
    assert_allclose([*result.x["line"], result.x["weight"], result.fun], [1.5, 7 / 6, 0.5, 1 / 12])
    assert_allclose(jax.tree.leaves(result.jac), 0, atol=1e-9)
    assert_allclose(result.aux["residuals"], [1 / 6, -1 / 3, 1 / 6])
    assert result.aux["unit"] == "m" and not result.undetermined
    assert_allclose(result.history.fun[::2], [13, 1 / 12, np.nan])
    assert_allclose(result.history.x["line"].slope[::2], [0, 1.5, np.nan])
    assert_allclose(result.hess_inv, [[1 / 2, -1 / 2, 0], [-1 / 2, 5 / 6, 0], [0, 0, 0]])
    assert_allclose(result.standard_errors(3)["line"].slope, 12**-0.5)
    again = minimize(line_misfit, result.state, **LINE_OPTIONS)
    assert again.success and (again.nit, again.nfev) == (2, 9)


def test_without_like_a_class_keeps_the_order_of_its_fields():
    line = load(FORMAT_1).x["line"]
    assert type(line) is collections.OrderedDict and list(line) == ["slope", "intercept"]


def test_float64_stays_whole_where_x64_is_off(float32):
    assert load(FORMAT_1).fun.dtype == np.float64


def test_every_kind_of_leaf_comes_back_bit_for_bit(tmp_path):
    x0 = {
        "half": jnp.ones(2, jnp.bfloat16),
        "rest": [np.ones(2, complex), ({1: np.zeros((0, 3))}, None, "text")],
        "key": jax.random.key(3),
    }

    def fun(x):
        value = jnp.sum(x["half"].astype(float) ** 2) + jnp.sum(abs(x["rest"][0] - 2j) ** 2)
        return value, (jnp.arange(2), 1.5)

    result = minimize(fun, x0, has_aux=True, history="x", maxiter=1, method="scgmmwls")
    save(tmp_path / "result", result)
    assert os.listdir(tmp_path) == ["result"]
    for like in (None, x0):
        assert_same_fields(load(tmp_path / "result", like), result)
    assert load(tmp_path / "result").message == result.message


def test_a_loaded_solve_goes_on_from_its_x_with_its_counts(tmp_path):
    part = minimize(least_squares, np.zeros(4), DATA, maxiter=2, **QUICK)
    save(tmp_path / "part.npz", part)
    state = load(tmp_path / "part.npz").state
    fresh, resumed = (minimize(least_squares, x0, DATA, **QUICK) for x0 in (part.x, state))
    assert resumed.success
    assert_allclose(resumed.x, np.linalg.lstsq(*DATA)[0], atol=1e-9)
    assert (resumed.nit, resumed.njev) == (part.nit + fresh.nit, part.njev + fresh.njev)


def test_a_loaded_batch_resumes_only_its_unfinished_starts(tmp_path):
    starts = np.array([np.linalg.lstsq(*DATA)[0] + 1e-12, np.ones(4), np.full(4, np.nan)])
    options = {"gtol": 1e-5, "method": "scgmmwls"}
    batch = multistart(least_squares, starts, DATA, maxiter=1, **options)
    assert list(batch.status) == [Status.CONVERGED, Status.MAX_ITER, Status.NONFINITE]
    save(tmp_path / "batch.npz", batch)
    loaded = load(tmp_path / "batch.npz", like=np.zeros(4))
    assert type(loaded) is BatchResult and len(loaded.minima()) == 1
    assert_same_fields(loaded, batch)
    resumed = multistart(least_squares, loaded.state, DATA, **options)
    assert list(resumed.success) == [True, True, False]
    for row in (0, 2):
        assert_same_fields(resumed[row], batch[row])
    stricter = multistart(least_squares, loaded.state, DATA, **options | {"gtol": 1e-13})
    assert stricter.nfev[0] > batch.nfev[0]


def test_a_loaded_success_does_not_stand_under_another_mask_or_outside_new_bounds(tmp_path):
    def solve(x0s, **options):
        return multistart(lambda x: jnp.sum((x - 2) ** 2), x0s, method="scgmmwls", **options)

    batch = solve(np.ones((2, 2)), fixed=[True, False])
    save(tmp_path / "batch.npz", batch)
    state = load(tmp_path / "batch.npz").state
    assert_same_fields(solve(state, fixed=[True, False]), batch)
    assert_allclose(solve(state).x, 2)
    assert_allclose(solve(state, fixed=[True, False], bounds=(0, 1.5)).x, [[1, 1.5]] * 2)


def test_a_loaded_batch_solves_again_the_starts_whose_data_has_changed(tmp_path):
    def bowl(x, centre, floor, tag):
        return jnp.sum((x - centre) ** 2) + floor, (tag, x / 3 + tag)

    def solve(x0s, time_limit=1e6):
        options = LEAN | {"has_aux": True, "time_limit": time_limit}
        return multistart(bowl, x0s, batched_args=(centres, floors, tags), **options)

    centres, tags = RNG.normal(size=(6, 2)), np.arange(6)
    floors = np.array([0, 0, 1e6, 0, 0, np.nan])
    batch = solve(centres)
    assert list(batch.success) == [True] * 5 + [False]
    save(tmp_path / "batch.npz", batch)
    centres[1] += 1
    centres[2] += 1e-6  # which f is too coarse to show
    tags[3], floors[4:] = -1, 7
    waiting, resumed = (solve(load(tmp_path / "batch.npz").state, limit) for limit in (0, 1e6))
    assert_array_equal(waiting.status[1:], Status.TIME_LIMIT)
    assert_array_equal(resumed.success, np.abs(resumed.x - centres).max(axis=1) <= 1e-8 / 2)
    for result in (waiting, resumed):
        assert_allclose(result.jac, 2 * (result.x - centres), atol=1e-12)
        assert_allclose(result.fun, np.sum((result.x - centres) ** 2, 1) + floors, atol=1e-12)
        assert_array_equal(result.aux[0], tags)
        assert_same_fields(result[0], batch[0])


@pytest.mark.parametrize("earlier", [{"bounds": (0, 1)}, {"gtol": 1e-2}])
@pytest.mark.slow
def test_without_a_gtol_a_loaded_success_stands_only_at_a_minimum(earlier, tmp_path):
    def solve(x0s, centres, **options):
        return multistart(
            lambda x, centre: jnp.sum(jnp.cosh(x - centre)), x0s, batched_args=centres, **options
        )

    centres = np.array([[0.5, 0.5], [0.6, -0.3]])
    batch = solve(np.full((2, 2), 0.5), centres, **earlier)
    assert batch.success.all() and not np.allclose(batch.x[1], centres[1], atol=1e-6)
    save(tmp_path / "batch.npz", batch)
    resumed = solve(load(tmp_path / "batch.npz").state, centres)
    assert resumed.success.all()
    assert_allclose(resumed.x, centres, atol=1e-7)
    assert resumed.nfev[0] == batch.nfev[0]


@pytest.mark.slow
def test_a_loaded_success_does_not_stand_at_what_is_now_a_maximum(tmp_path):
    def solve(x0s, sign):
        return multistart(lambda x, sign: sign * jnp.sum((x - 1) ** 2), x0s, sign)

    save(tmp_path / "batch.npz", solve(np.ones((2, 2)), 1.0))
    state = load(tmp_path / "batch.npz").state
    assert solve(state, 1.0).success.all() and not solve(state, -1.0).success.any()


@pytest.mark.slow
def test_a_changed_slope_is_seen_in_a_variable_near_0_beside_a_stiff_one(tmp_path, float32):
    def fun(x, centre):  # f is too coarse to show any of these changes
        return (x[0] - centre + (x[1] - 2) / 10) ** 2 + 1000 * (x[1] - 2) ** 2 + 1e4

    starts = np.array([[0, 2], [0, 2], [1e-9, 2], [1, 1]])
    save(tmp_path / "batch.npz", batch := multistart(fun, starts, batched_args=np.zeros(4)))
    centres = np.array([0, 0.01, 0.01, 0.3])
    resumed = multistart(fun, load(tmp_path / "batch.npz").state, batched_args=centres)
    assert batch.success.all() and resumed.success.all()
    assert_allclose(resumed.x[:, 0], centres, atol=1e-4)
    assert_same_fields(resumed[0], batch[0])


@pytest.mark.slow
def test_a_saddle_that_met_a_gtol_is_no_success_without_one(tmp_path):
    def fun(x):  # it curves up along each axis and along the diagonal
        return jnp.sum(x**2) + 3 * x[0] * x[1] + jnp.sum(x**4)

    batch = multistart(fun, np.array([[0.0, 0], [1, -1]]), gtol=1e-12)
    assert batch.success.all() and batch.fun[0] == 0
    save(tmp_path / "batch.npz", batch)
    resumed = multistart(fun, load(tmp_path / "batch.npz").state)
    assert resumed.success.all()
    assert_allclose(resumed.fun, -1 / 8)
    assert_same_fields(resumed[1], batch[1])


def test_like_may_hold_shapes_in_place_of_arrays():
    assert load(FORMAT_1, jax.eval_shape(lambda: LINE_START)).x["line"].slope == pytest.approx(1.5)


def with_header(path, **changes):
    with np.load(FORMAT_1) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | changes)})


def with_entries(path, source=FORMAT_1, **changes):
    """A double underscore stands for a slash, and None for no entry."""
    with np.load(source) as archive:
        arrays = dict(archive) | {name.replace("__", "/"): new for name, new in changes.items()}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


def with_a_huge_array(path):
    with_entries(path, fun=None)
    header = io.BytesIO()
    kind = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, kind)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("fun.npy", header.getvalue() + bytes(8))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fun": np.ones(2)}, r"fun has shape \(2,\)"),
        ({"fun": np.int32(1)}, "fun has dtype int32"),
        ({"fun": np.float64("nan")}, "CONVERGED where fun is not finite"),
        ({"status": np.int32(77)}, "status holds 77"),
        ({"status": np.float64(1)}, "status has dtype"),
        ({"nit": np.int32(-1)}, "nit holds -1"),
        ({"x__0": np.ones(3)}, "jac/0 has shape"),
        ({"x__2": np.int32(1)}, "x/2 has dtype"),
        ({"jac__1": np.float32(0)}, "jac/1 has dtype"),
        ({"history__alpha": np.ones(99)}, "history/alpha has shape"),
        ({"history__x__0": np.ones(99)}, "history/x/0 has shape"),
        ({"history__x__0": None}, "lacks 'history/x/0'"),
        ({"history__fun": None}, "lacks 'history/fun'"),
        ({"hess_inv": np.eye(3)}, "hess_inv has shape"),
        ({"hess_inv": None}, "lacks 'hess_inv'"),
        ({"rank": np.int32(3)}, "rank holds 3"),
        ({"aux__0": np.array([print], object)}, "Python objects"),
        ({"source": FORMAT_2, "x__0": np.ones((2, 2))}, "x/0 has shape"),
        ({"source": FORMAT_2, "x0__0": np.ones((3, 1))}, "x0/0 has shape"),
        ({"source": FORMAT_2, "undetermined": np.ones(3, bool)}, "status is a failure"),
        ({"source": FORMAT_2, "undetermined": None}, "lacks 'undetermined'"),
    ],
)
def test_arrays_that_make_up_no_result_are_refused(changes, cause, tmp_path):
    with_entries(tmp_path / "bad.npz", **changes)
    with pytest.raises(ValueError, match=f"bad.npz: .*{cause}"):
        load(tmp_path / "bad.npz")


def test_a_large_file_with_a_bit_flipped_or_its_end_cut_is_refused_or_still_right(tmp_path):
    """Its arrays are too long for a checksum to be tested before their headers are read."""
    path, rng = tmp_path / "bad.npz", np.random.default_rng(1)
    wide = {name: rng.normal(size=(3, 500)) for name in ("x__0", "jac__0", "x0__0")}
    with np.load(FORMAT_1) as single:  # a file may lack these, so to lose them might pass
        last = {name: np.stack([single[name]] * 3) for name in single if "/x/" not in name}
    with_entries(path, FORMAT_2, **wide, **{k: v for k, v in last.items() if "history" in k})
    whole, original = path.read_bytes(), load(path)
    headers = [whole.index(array.tobytes()) - 128 + np.arange(128) for array in wide.values()]
    directory = np.arange(whole.index(b"PK\1\2"), len(whole))
    places = [*rng.choice(np.hstack(headers), 150), *rng.choice(directory, 250)]
    flips = [(at, whole[at] ^ 1 << rng.integers(8)) for at in places]
    damaged = [whole[:at] + bytes([byte]) + whole[at + 1 :] for at, byte in flips]
    for content in damaged + [whole[:end] for end in rng.integers(len(whole), size=30)]:
        path.write_bytes(content)
        assert_refused_or_whole(path, original)


def test_a_file_that_was_compressed_still_opens(tmp_path):
    with np.load(FORMAT_1) as archive:
        np.savez_compressed(tmp_path / "small.npz", **archive)
    assert_same_fields(load(tmp_path / "small.npz"), load(FORMAT_1))


@pytest.mark.skipif(os.name != "posix", reason="it needs modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_a_file_keeps_its_mode_and_its_draft_is_no_more_open(mode, tmp_path, monkeypatch):
    def open_and_look(*arguments):
        drafts.append(os.fstat(descriptor := real_open(*arguments)).st_mode)
        return descriptor

    path, result, drafts, real_open = tmp_path / "result.npz", load(FORMAT_1), [], os.open
    path.touch()
    usual = path.stat().st_mode
    path.chmod(mode)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", open_and_look)
        save(path, result)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert [stat.S_IMODE(draft) & ~mode for draft in drafts] == [0]
    save(tmp_path / "new.npz", result)
    assert (tmp_path / "new.npz").stat().st_mode == usual


@pytest.mark.parametrize("name", ["a" * 255, "\N{GRINNING FACE}" * 63], ids=["letters", "wide"])
def test_the_longest_name_works(name, tmp_path):
    save(tmp_path / name, result := load(FORMAT_1))
    assert os.listdir(tmp_path) == [name]
    assert_same_fields(load(tmp_path / name), result)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (with_a_huge_array, "declares 80,000,000,000,000 bytes"),
        (lambda path: with_header(path, version="1"), "format version is '1'"),
        (lambda path: with_header(path, roles=["variable"] * 2), "one role"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not an .npz"),
        (lambda path: np.savez(path, x=np.ones(3)), "did not write"),
        (lambda path: np.savez(path, header=np.array([print], object)), "did not write"),
        (lambda path: with_header(path, version=5), "version 5, from a newer"),
        (lambda path: with_header(path, roles=["variable"] * 9), "damaged"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(write, cause, tmp_path):
    write(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=f"bad.npz: .*{cause}"):
        load(tmp_path / "bad.npz")


def test_a_file_that_is_cut_or_altered_anywhere_is_refused_or_still_right(tmp_path):
    whole, path, original = FORMAT_1.read_bytes(), tmp_path / "bad.npz", load(FORMAT_1)
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"bad\.npz: it is truncated"):
            load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        assert_refused_or_whole(path, original)


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        (np.zeros(3), r"like has the arrays x, but the file has x\[line\]\[slope\]"),
        ({"line": Line(0.0, 0.0), "scale": 0.5}, r"x\[scale\]"),
        ({"line": Line(0.0, 0.0), "weight": np.ones(2)}, r"shape \(2,\) for x\[weight\]"),
    ],
)
def test_a_like_that_does_not_match_is_refused(like, cause):
    with pytest.raises(ValueError, match=f"format_1.npz: .*{cause}"):
        load(FORMAT_1, like)


def test_a_write_that_fails_leaves_the_last_good_file(tmp_path):
    resource = pytest.importorskip("resource")
    path, result = tmp_path / "result.npz", load(FORMAT_1)
    path.write_bytes(b"the last good file")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError, match=r"result\.npz"):
            save(path, result)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert os.listdir(tmp_path) == ["result.npz"]
    assert path.read_bytes() == b"the last good file"


def test_bad_arguments_are_refused(tmp_path):
    result = load(FORMAT_1)
    with pytest.raises(TypeError, match="path must be"):
        save(result, tmp_path / "swapped.npz")
    with pytest.raises(TypeError, match="result must be"):
        save(tmp_path / "state.npz", result.state)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda result: save(tmp_path / "traced.npz", result))(result)
    with pytest.raises(ValueError, match="state of one solve"):
        multistart(line_misfit, result.state)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "missing.npz")
    assert_array_equal(os.listdir(tmp_path), [])
