"""What a search finds, and when it ends."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import no_compiling
from landscapes import BOX, CENTRE, X0, ripple_levels, ripples

import scg_jax
from scg_jax import Constraint, Status, basin_hopping
from scg_jax._batch.hopping import hosted

slow = pytest.mark.slow


def test_it_reports_the_lowest_minima_once_each(dtype):
    """Symmetry gives the second minimum six points, and others up to 48."""
    found = basin_hopping(ripples, X0, bounds=BOX)
    eps = np.finfo(dtype).eps
    assert isinstance(found, scg_jax.BatchResult) and len(found) == 16 and found.hops == 10_000
    assert found.success.all() and (found.nhev > 0).all()
    np.testing.assert_allclose(found.fun[:9], ripple_levels(9), atol=200 * eps)
    assert (np.diff(found.fun) > 1e-5).all()
    np.testing.assert_allclose(found.best().x, CENTRE, atol=10 * eps)
    np.testing.assert_allclose(jax.vmap(ripples)(found.x), found.fun, atol=200 * eps)
    assert (found.count >= 1).all() and found.count[0] > 5 and found.count.sum() <= found.hops
    np.testing.assert_array_equal(found.minima().count, found.count)
    assert found.minima(tol=100, by="fun").count.tolist() == [found.count.sum()]
    assert repr(found).startswith("The lowest that 10000 hops found")
    assert scg_jax.minimize(ripples, found[1].state, bounds=BOX).fun == pytest.approx(0.99496, 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_it_ends_at_the_target(seed, float32):
    found = basin_hopping(ripples, X0, bounds=BOX, target=0, seed=seed)
    assert found.hops < 1000 and found.best().fun < 1e-5
    early = basin_hopping(ripples, X0, bounds=BOX, target=5.0, seed=seed)
    assert early.hops <= found.hops and early.best().fun <= 5
    assert basin_hopping(ripples, X0, bounds=BOX, target=-1e-3, seed=seed, hops=777).hops == 777


def test_a_rounded_target_is_reached():
    shifted = partial(ripples, offset=-173.9284266)
    assert basin_hopping(shifted, X0, bounds=BOX, target=-173.928427).hops < 1000


def test_one_hop_is_a_solve_from_x0(float32):
    found = basin_hopping(ripples, CENTRE + 1.02, bounds=BOX, hops=1)
    assert (len(found), found.hops, found.count[0]) == (1, 1, 1)
    np.testing.assert_allclose(found.x[0], CENTRE + 0.99496, atol=1e-4)


def test_a_new_number_of_minima_compiles_nothing(float32):
    searches = [basin_hopping(ripples, X0, bounds=BOX, hops=hops) for hops in (2, 5, 9, 13)]
    assert len(set(map(len, searches))) > 2
    with no_compiling():
        rows = [(found.best(), found[-1]) for found in searches]
    for found, (best, last) in zip(searches, rows, strict=True):
        assert isinstance(best.x, jax.Array)
        np.testing.assert_array_equal([best.x, last.x], np.asarray(found.x)[[0, -1]])


def test_the_seed_alone_decides_the_result(float32, monkeypatch):
    def search(seed):
        found = basin_hopping(ripples, X0, bounds=BOX, target=0, seed=seed)
        return int(found.hops), found.x.tolist(), found.count.tolist()

    expected = list(map(search, range(6)))
    assert len(set(map(str, expected))) == 6
    monkeypatch.setattr(hosted, "GROWTH", 2)  # so that the slices end elsewhere
    with no_compiling():
        assert list(map(search, range(6))) == expected
    assert search(jax.random.key(3)) == search(jax.random.PRNGKey(3)) != search(jax.random.key(4))


@pytest.mark.parametrize("is_boxed", [True, False])
@pytest.mark.parametrize(
    ("units", "scale", "offset"),
    [([1e-6, 1.0, 1e5], 1.0, 0.0), ([1e8] * 3, 1e-12, 0.0), ([1e-7] * 3, 1e9, 1e12)],
)
def test_units_do_not_matter(units, scale, offset, is_boxed, float32):
    units = np.array(units)
    fun = partial(ripples, units=units, scale=scale, offset=offset)
    bounds = (-5 * units, 5 * units) if is_boxed else (-np.inf * units, np.inf * units)
    found = [
        basin_hopping(fun, X0 * units, bounds=bounds, target=offset + scale / 2, seed=seed)
        for seed in range(8)
    ]
    assert np.mean([one.hops for one in found]) < 400
    np.testing.assert_allclose([one.best().x / units for one in found], [CENTRE] * 8, atol=1e-2)


@pytest.mark.parametrize("units", [[1e-3, 1.0, 1e3], [1e-5] * 3, [1e5] * 3])
def test_a_start_of_zeros_need_not_show_the_units(units, float32):
    units = np.array(units)
    fun = partial(ripples, centre=CENTRE + 2, units=units)
    found = basin_hopping(fun, np.zeros(3), bounds=(-np.inf * units, np.inf * units), target=0.5)
    np.testing.assert_allclose(found.best().x / units, CENTRE + 2, atol=1e-3)


def test_a_hop_that_is_not_finite_is_rejected(float32):
    """x0 is NaN too, and so is the lowest minimum."""
    found = basin_hopping(partial(ripples, edge=0.8), np.array([3.0, 0, 0]), bounds=BOX)
    assert found.success.all()
    np.testing.assert_allclose(found.fun[:3], ripple_levels(4)[1:], atol=1e-4)


def test_a_lower_point_that_is_no_minimum_leads_with_its_status(float32):
    found = basin_hopping(partial(ripples, edge=1.23), X0, bounds=BOX)
    assert not found.best().success and found.success[1:].all()
    assert found.best().fun < 0.2 and found.fun[1] == pytest.approx(0.99496, 1e-4)
    assert Status(found.status[0]).name in repr(found)


def test_with_no_minimum_it_says_why(float32):
    found = basin_hopping(partial(ripples, edge=-np.inf), X0, bounds=BOX, hops=600)
    assert (len(found), found.hops, found.best().status) == (1, 600, Status.NONFINITE)


def test_an_unbounded_objective_is_reported(float32):
    everywhere = np.full(3, -np.inf), np.full(3, np.inf)
    found = basin_hopping(partial(ripples, pit=5.0), X0, bounds=everywhere)
    assert found.best().status == Status.UNBOUNDED and not found.best().success
    assert found.best().fun < -1e19 and found.success[1:].all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hops": 0}, ValueError, "hops must be an integer >= 1"),
        ({"hops": "many"}, TypeError, "hops must be"),
        ({"target": np.nan}, ValueError, "target must be"),
        ({"target": [0.0]}, TypeError, "target must be"),
        ({"seed": 0.5}, TypeError, "seed must be"),
        ({"move": 3}, TypeError, "move must be"),
        ({"move": lambda x: x}, TypeError, r"move\(key, x, step\)"),
        ({"move": lambda key, x, step: x[:2]}, ValueError, r"move returned shape \(2,\)"),
        ({"callback": print}, TypeError, "progress=True"),
        ({"stepsize": 0.5}, TypeError, "The step tunes itself"),
        ({"hop": 5}, TypeError, "Unknown option 'hop'"),
        ({"lanes": 0}, ValueError, "lanes must be"),
        ({"devices": 2}, TypeError, "devices must be"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        basin_hopping(ripples, X0, **options)


@slow
def test_one_minimum_is_reported_once(dtype):
    """At 0 no rounding ends a solve, and on the circle each ends at another point."""
    for radius in (0.0, 2.0):
        found = basin_hopping(lambda x, r: (x @ x - r**2) ** 2, np.ones(2), radius, hops=2000)
        assert len(found) == 1 and found.success[0] and found.count[0] > 20
        assert jnp.linalg.norm(found.best().x) == pytest.approx(radius, abs=1e-3)


@slow
def test_fresh_starts_cover_the_box(float32):
    """No slope leads to this small well, and this move goes nowhere."""

    def well(x):
        return -jnp.exp(-jnp.sum((x - jnp.array([91.0, -83.0])) ** 2) * 10)

    options = {"bounds": (-100, 100), "target": -1, "move": lambda key, x, step: x}
    assert basin_hopping(well, np.zeros(2), hops=10**6, **options).best().fun == pytest.approx(-1)


@slow
def test_a_move_of_your_own_with_fixed_variables(float32):
    def fun(p):
        return ripples(p["moved"]) + ripples(p["left"]) + p["held"] ** 2, p["moved"].sum()

    def move(key, p, step):
        assert step["moved"].shape == ()
        return p | {"moved": p["moved"] + step["moved"] * jax.random.normal(key, (3,)), "held": 0.0}

    start = {"moved": X0, "left": CENTRE + 2, "held": 3.0}
    fixed = {"moved": np.array([False, False, True]), "left": False, "held": True}
    best = basin_hopping(fun, start, move=move, fixed=fixed, has_aux=True).best()
    np.testing.assert_allclose(best.x["moved"], [*CENTRE[:2], X0[2]], atol=1e-4)
    assert best.success and best.x["held"] == 3 and best.aux == best.x["moved"].sum()


@slow
def test_an_unknown_frequency(float32):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 3e4, 80))
    y = 250 * np.sin(0.0417 * t + 1) + 100 * rng.normal(size=80)

    def residuals(p):
        return p[0] * jnp.sin(p[1] * t + p[2]) - y

    fit = scg_jax.least_squares(residuals, [250, 0.0417, 1], hess_inv=True)
    bounds = np.zeros(3), np.array([1e3, 0.1, 2 * np.pi])
    objective = scg_jax.sum_of_squares(residuals)
    best = basin_hopping(objective, [100, 0.01, 3], bounds=bounds, hess_inv=True).best()
    np.testing.assert_allclose(best.x, fit.x, rtol=1e-3)
    np.testing.assert_allclose(best.standard_errors(), fit.standard_errors(), rtol=0.02)


@slow
@pytest.mark.parametrize("lanes", [None, 3])
def test_constraints(lanes, float32):
    """Of the minima on a circle, a grid over its angle shows all."""

    def fun(x):
        return jnp.sin(3 * x[0]) * jnp.cos(2 * x[1]) + x[0] / 10 + x[1] / 7

    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    values = np.asarray(fun(3 * np.stack([np.cos(angles), np.sin(angles)])), float)
    nearby = [np.roll(values, shift) for shift in range(-100, 101)]
    expected = np.unique(values[values == np.min(nearby, axis=0)])
    circle = Constraint(lambda x: x @ x, 9, 9)
    found = basin_hopping(fun, np.ones(2), constraints=circle, hops=1000, lanes=lanes)
    assert found.success.all() and (found.violation < 1e-4).all()
    np.testing.assert_allclose(found.fun, expected, atol=1e-4)


@slow
def test_complex_variables_and_another_method():
    def fun(z):
        return ripples(jnp.stack([z.real, z.imag, 2.0]))

    best = basin_hopping(fun, 4 + 4j, method="prp+", gtol=1e-6, target=0).best()
    assert best.success and best.x == pytest.approx(1.25 - 0.5j, abs=1e-6)


@slow
def test_the_clusters_published_energies(benchmark_module, float32):
    problems = benchmark_module("global_problems")
    found = basin_hopping(problems.cluster_energy, problems.cluster(7).start(0), hops=2000)
    # Seven atoms have just these four shapes (Hoare and Pal), each at countless points.
    expected = [-16.505384, -15.935043, -15.593211, -15.533060]
    np.testing.assert_allclose(found.fun[:4], expected, atol=1e-4)
    assert len(found) == 4 or found.fun[4] > -13  # in pieces


@slow
def test_a_cusp_does_not_end_the_search(float32):
    """A line search takes its infinite slope for a sign that f is unbounded."""
    found = basin_hopping(lambda x: jnp.sin(x) + jnp.sqrt(abs(x - 2)) / 2, 0.0, bounds=(-10, 10))
    grid = np.linspace(-10, 10, 100_001)
    assert found.hops == 10_000 and found.success.all()
    assert found.fun[0] == pytest.approx(np.min(np.sin(grid) + abs(grid - 2) ** 0.5 / 2), abs=1e-5)


@slow
def test_a_periodic_objective_is_not_reported_where_x_is_coarse(float32):
    grid = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    values = np.cos(grid) + np.cos(3 * grid + 1) / 2
    expected = np.sort(values[(values < np.roll(values, 1)) & (values < np.roll(values, -1))])
    for seed in range(4):
        found = basin_hopping(lambda x: jnp.cos(x) + jnp.cos(3 * x + 1) / 2, 1.0, seed=seed)
        np.testing.assert_allclose(found.fun, expected, atol=1e-5)
        assert (abs(found.x) < 20).all()


@slow
def test_a_target_of_zero_allows_for_terms_that_cancel(benchmark_module, float32):
    ackley = benchmark_module("global_problems").ackley
    found = basin_hopping(lambda x: ackley(x) + 1e-6, X0, bounds=(-32, 32), target=0)
    assert found.hops < 1000 and 0 < found.best().fun < 1e-5


@slow
def test_plateaus_add_nothing_to_the_count_of_a_fit(float32):
    """Without bounds, most hops lose a peak, and some end where f is mere noise."""
    t, rng = np.linspace(400e-9, 700e-9, 200), np.random.default_rng(1)

    def model(p):
        return jnp.sum(p["a"] * jnp.exp(-(((t[:, None] - p["m"]) / p["w"]) ** 2) / 2), axis=1)

    def peaks(*rows):
        return {name: np.array([row]) for name, row in zip("amw", rows, strict=True)}

    truth = peaks([3e4, 1e4], [450e-9, 640e-9], [4e-9, 6e-9])
    y = np.asarray(model(truth)) + 300 * rng.normal(size=200)
    objective = scg_jax.sum_of_squares(lambda p: model(p) - y)
    lowest = float(scg_jax.minimize(objective, truth).fun)
    for seed in range(8):
        found = basin_hopping(objective, peaks([1e4] * 2, [5.2e-7, 5.5e-7], [1e-8] * 2), seed=seed)
        assert found.hops == 10_000 and found.fun[0] == pytest.approx(lowest, rel=1e-5)
        assert found.count[0] < 200
