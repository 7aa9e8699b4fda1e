"""Every other option, front end and transformation, together with constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_run, no_compiling
from jax import P
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose, assert_array_equal

import scg_jax
from scg_jax import Constraint, Status, minimize, multistart

slow = pytest.mark.slow
CENTRE, X0 = np.array([3.0, 4, 12]), np.array([2.0, -1, 1])
CENTRES = np.random.default_rng(0).normal(size=(12, 3))
BALL = Constraint(lambda x, _: {"square": x @ x}, upper=1)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def solve(x0=X0, centre=CENTRE, **options):
    return minimize(distance, x0, centre, **{"constraints": BALL} | options)


def nearest(centres):
    return centres / np.maximum(np.linalg.norm(centres, axis=-1, keepdims=True), 1)


def test_watchers_see_the_users_objective_and_change_nothing():
    seen = []
    result = solve(history="x", maxiter=100, callback=seen.append, stop=lambda s: s.violation < 0)
    assert_same_run(result, solve())
    assert [int(state.nit) for state in seen] == list(range(1, result.nit + 1))
    for state in seen:
        assert_allclose([state.fun, result.history.fun[state.nit]], distance(state.x, CENTRE))
        assert_allclose(state.jac, state.x - CENTRE)
        assert_allclose(state.violation, max(state.x @ state.x - 1, 0), atol=1e-15)
        assert_array_equal(result.history.x[state.nit], state.x)
    assert result.history.fun[0] == distance(X0, CENTRE)
    assert result.history.grad_norm[result.nit] < 1e-10


def test_a_solve_resumes_along_the_same_path():
    whole = solve()
    for maxiter in range(whole.nit):
        part = solve(maxiter=maxiter)
        assert part.status == Status.MAX_ITER and part.nit == maxiter
        assert_allclose(part.fun, distance(part.x, CENTRE))
        assert_same_run(solve(part.state), whole)


@slow
def test_maxfev_is_never_exceeded():
    for maxfev in range(1, solve().nfev):
        part = solve(maxfev=maxfev)
        assert part.nfev <= maxfev and part.status in (Status.MAX_EVALS, Status.CONVERGED)
        assert_allclose(part.fun, distance(part.x, CENTRE))
        assert_allclose(solve(part.state).x, CENTRE / 13)


@slow
def test_a_finished_solve_goes_on_under_other_data_or_constraints():
    first = solve()
    with no_compiling():
        assert_allclose(
            solve(X0, -CENTRE, constraints=Constraint(BALL.fun, upper=169 / 4)).x, -CENTRE / 2
        )
    assert_allclose(solve(first.state, CENTRE + 1).x, nearest(CENTRE + 1))
    free = solve(first.state, constraints=())
    assert_allclose(free.x, CENTRE)
    assert free.multipliers == [] and free.violation == 0
    assert_allclose(solve(free.state).x, CENTRE / 13)
    assert_allclose(
        solve(first.state, constraints=Constraint(lambda x, _: x, upper=4)).x, [3, 4, 4]
    )


@slow
def test_fixed_variables_and_single_steps():
    result = solve(np.array([0.0, 0, 0.6]), fixed=np.array([False, False, True]))
    assert_allclose(result.x, [0.48, 0.64, 0.6])
    solver = scg_jax.Solver(distance, constraints=BALL)
    state = solver.init(X0, CENTRE)
    assert state.fun == distance(X0, CENTRE) and state.violation == 5
    while state.status == Status.RUNNING:
        state = solver.step(state, CENTRE)
    assert_allclose([*state.x, state.multipliers[0]["square"]], [*CENTRE / 13, -6])


@slow
def test_complex_variables():
    disc = Constraint(lambda z: jnp.abs(z) ** 2, upper=1)
    solution = lambda c: minimize(lambda z: jnp.abs(z - c) ** 2, 0.1j, constraints=disc).x  # noqa: E731
    found, expected = (jax.jvp(f, (3 + 4j,), (1 + 2j,)) for f in (solution, lambda c: c / abs(c)))
    assert_allclose(found, expected, rtol=1e-7)


def test_a_file_of_format_3_opens_whole():
    """x'x / 2 was minimised with x <= 1, a sum of at least 1 or 3, and rows x >= -5."""
    batch = scg_jax.load(ROOT / "tests/data/format_3.npz")
    assert list(batch.status) == [Status.CONVERGED, Status.INFEASIBLE]
    assert_allclose(batch.x, [[0.5, 0.5], [1, 1]])
    assert_allclose(batch.violation, [0, 1], atol=1e-10)
    assert_allclose(batch.multipliers[0]["sum"][0], 0.5)
    assert np.array_equal(batch.multipliers[1], np.zeros((2, 2))) and batch.best().success


def test_a_file_keeps_the_multipliers_and_resumes(tmp_path):
    path = tmp_path / "part.npz"
    part = solve(maxiter=4, checkpoint=path, time_limit=60)
    loaded = scg_jax.load(path)
    assert loaded.multipliers == part.multipliers and loaded.violation == part.violation > 0
    assert_allclose(solve(loaded.state).x, CENTRE / 13)
    scg_jax.save(path, empty := solve(constraints=Constraint(BALL.fun, upper=-1)))
    assert scg_jax.load(path).message == empty.message
    assert "entry ['square'] of constraints[0]" in empty.message


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "pool", "lanes": 4},
        {"hess_inv": True, "time_limit": 60},
        {"schedule": "accelerator", "method": "prp+", "gtol": 1e-8},
        {"devices": "all"},
    ],
)
def test_a_batch(options, tmp_path):
    options = options | ({"devices": jax.devices()} if "devices" in options else {})

    def run(starts):
        return multistart(distance, starts, batched_args=CENTRES, constraints=BALL, **options)

    batch = run(np.zeros((12, 3)))
    assert batch.success.all() and batch.violation.shape == (12,)
    assert_allclose(batch.x, nearest(CENTRES), atol=1e-7)
    expected = np.minimum(1 - np.linalg.norm(CENTRES, axis=1), 0) / 2
    assert_allclose(batch.multipliers[0]["square"], expected, atol=1e-7)
    assert batch[3].multipliers[0]["square"] == batch.multipliers[0]["square"][3]
    if "hess_inv" in options:
        scg_jax.save(tmp_path / "batch.npz", batch)
        assert_allclose(run(scg_jax.load(tmp_path / "batch.npz").state).x, batch.x, atol=1e-7)
        assert_allclose(np.trace(batch.hess_inv[expected == 0], axis1=1, axis2=2), 3)


@slow
def test_the_best_failure_is_feasible_or_as_near_as_any():
    starts = np.array([CENTRE, [0.1, 0, 0], [0, 0, 0.9], [0, 0, 2]])
    batch = multistart(distance, starts, CENTRE, constraints=BALL, maxiter=0)
    assert_array_equal(batch.best().x, starts[2])
    batch = multistart(distance, 20 * starts, CENTRE, constraints=BALL, maxiter=0)
    assert_array_equal(batch.best().x, 20 * starts[1])


@slow
def test_limits_under_vmap_and_grad_where_one_lane_fails():
    def least(limit):
        return solve(constraints=Constraint(BALL.fun, upper=limit)).fun

    slopes = jax.jit(jax.vmap(jax.grad(least)))(jnp.array([1.0, -1, 4, 200]))
    assert_allclose(slopes, [-6, np.nan, -2.75, 0], atol=1e-9)


@slow
def test_a_solve_for_each_shard():
    mesh = jax.make_mesh((4,), ("i",), axis_types=(AxisType.Auto,))
    radii = np.arange(1.0, 5)

    def own(radius):
        return solve(constraints=Constraint(BALL.fun, upper=radius[0] ** 2)).x[None]

    x, slopes = jax.jit(
        lambda at: jax.jvp(
            jax.shard_map(own, mesh=mesh, in_specs=P("i"), out_specs=P("i")), (at,), (at,)
        )
    )(radii)
    assert_allclose([x, slopes], [np.outer(radii, CENTRE / 13)] * 2)


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("is_batch", [False, True])
def test_sharded_arrays(kind, is_batch):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))
    centres = jax.device_put(CENTRES, NamedSharding(mesh, P("i")))
    if is_batch:
        with jax.set_mesh(mesh):
            result = multistart(distance, centres, batched_args=centres, constraints=BALL)
    else:
        balls = Constraint(lambda x, _: jnp.sum(x**2, axis=1), upper=1)
        result = minimize(distance, centres, centres, constraints=balls)
    assert np.all(result.success) and len(result.x.sharding.device_set) == 4
    assert_allclose(result.x, nearest(CENTRES), atol=1e-7)


@slow
def test_it_lowers_for_accelerators(float32):
    def total(centres):
        batch = multistart(distance, centres, batched_args=centres, constraints=BALL, hess_inv=True)
        return batch.x.sum() + batch.multipliers[0]["square"].sum() + batch.hess_inv.sum()

    kind = jax.ShapeDtypeStruct((12, 3), jnp.float32)
    text = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(kind).mlir_module()
    assert "callback" not in text and "lapack" not in text and "f64" not in text


@slow
def test_under_jaxs_strictest_settings_with_mixed_dtypes():
    def cost(x):
        return distance(x[0].astype(float), CENTRE[:2]) + distance(x[1], CENTRE[2])

    ball = Constraint(lambda x: jnp.sum(x[0].astype(float) ** 2) + x[1] ** 2, upper=1)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        result = minimize(cost, (np.zeros(2, np.float32), np.zeros(())), constraints=ball)
    assert result.success and result.x[0].dtype == np.float32
    assert_allclose([*result.x[0], result.x[1]], CENTRE / 13, rtol=1e-4)


@slow
def test_the_distinct_minima_on_a_circle():
    starts = np.random.default_rng(0).normal(size=(16, 2))
    circle = Constraint(lambda x: x @ x, 1, 1)
    minima = multistart(lambda x: x[0] / 10 - x[0] ** 2, starts, constraints=circle).minima()
    assert_allclose(minima.fun, [-1.1, -0.9])
