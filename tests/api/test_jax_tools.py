"""JAX's own tools, around a solve and inside its objective."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import LEAN
from jax import P
from jax.experimental import checkify
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import scg_jax
from scg_jax import minimize, multistart

CENTRES = np.arange(8.0).reshape(4, 2)
QUICK = {"gtol": 1e-9, "method": "prp+"}  # its program is the smallest


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def mesh_of(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("i",), axis_types=(kind,))


def on_shards(function, out_specs=None):
    out_specs = P("i") if out_specs is None else out_specs
    return jax.shard_map(function, mesh=mesh_of(), in_specs=P("i"), out_specs=out_specs)


def test_a_solve_for_each_shard_and_its_derivative():
    solve = on_shards(lambda centre: minimize(bowl, jnp.zeros((1, 2)), centre).x)
    x, pull = jax.jit(lambda at: jax.vjp(solve, at))(CENTRES)
    assert_allclose(x, CENTRES, atol=1e-7)
    assert_allclose(jax.jit(lambda pull: pull(CENTRES))(pull)[0], CENTRES, atol=1e-7)


@pytest.mark.parametrize("fixed", [[np.array([True, False]), False], [True, False]])
def test_a_batch_with_fixed_variables_traces_for_each_shard(fixed):
    def solve(centre):
        starts = [jnp.zeros((3, 2)), jnp.zeros((3, 2))]
        return multistart(lambda x: bowl(sum(x), centre[0]), starts, fixed=fixed, **LEAN).x[0]

    assert jax.eval_shape(on_shards(solve), CENTRES).shape == (12, 2)


def shared_misfit(x, centre):
    return jax.lax.psum(jnp.sum((x - centre[0]) ** 2), "i")


def test_one_solve_whose_data_is_sharded():
    solve = on_shards(
        lambda centre: minimize(shared_misfit, jnp.zeros(2), centre, **QUICK).x.sum(), P()
    )
    total, slopes = jax.jit(jax.value_and_grad(solve))(CENTRES)
    assert_allclose(total, CENTRES.mean(axis=0).sum())
    assert_allclose(slopes, 1 / 4)
    with pytest.raises(ValueError, match="x0 differs along the mesh axes"):
        jax.jit(on_shards(lambda centre: minimize(shared_misfit, centre[0], centre).x))(CENTRES)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_derivative_in_what_the_shards_share(shared):
    def slope(centre):
        def solution(weight):
            misfit = shared_misfit if shared else lambda x, centre: jnp.sum((x - centre[0]) ** 2)
            fun = lambda x: misfit(x, centre) + weight * jnp.sum(np.ones(2) * x**2)  # noqa: E731
            total = minimize(fun, jnp.zeros(2)).x.sum()
            return total if shared else jax.lax.psum(total, "i")

        return jax.grad(solution)(1.0)

    expected = -CENTRES.sum() / (5 if shared else 2) ** 2
    assert_allclose(jax.jit(on_shards(slope, P()))(CENTRES), expected)


def in_a_pool(centres):
    return multistart(bowl, jnp.zeros((1, 2)), batched_args=centres, schedule="pool").x


def with_every_option(centre):
    method = scg_jax.SCG(memory=2, preconditioner=lambda g, _: 2 * g)
    stop = lambda state: state.nit > 50  # noqa: E731
    options = {"method": method, "bounds": (-1, 9), "stop": stop, "history": "x", "maxiter": 60}
    fun = lambda x, centre: (bowl(x, centre), centre)  # noqa: E731
    return minimize(fun, jnp.zeros((1, 2)), centre, has_aux=True, **options).x


def with_many_variables(centre):
    return minimize(bowl, jnp.zeros((100, 2)), centre, method=scg_jax.SCG()).x[:1]


def by_optax(centre):
    optimiser, x = scg_jax.as_optax(lambda step: step.gy / step.old_gg), 0 * centre

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x, centre)
        keywords = {"value": value, "grad": grad, "value_fn": bowl, "centre": centre}
        updates, state = optimiser.update(grad, state, x, **keywords)
        return (x + updates, state), None

    return jax.lax.scan(step, (x, optimiser.init(x)), length=50)[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("solve", [in_a_pool, with_every_option, with_many_variables, by_optax])
def test_every_driver_on_shards(solve):
    assert_allclose(jax.jit(on_shards(solve))(CENTRES), CENTRES, atol=1e-6)


@pytest.mark.parametrize(
    "kind", [pytest.param(AxisType.Auto, marks=pytest.mark.slow), AxisType.Explicit]
)
def test_devices_under_a_mesh(kind):
    def solve(centres, devices):
        return multistart(bowl, 0 * centres, batched_args=centres, devices=devices, **LEAN).x

    with jax.set_mesh(mesh_of(kind)):
        centres = jnp.asarray(CENTRES[:3])
        assert_allclose(solve(centres, jax.devices()[1:2]), centres, atol=1e-7)
        assert_allclose(jax.jit(lambda at: solve(at, jax.devices()))(centres), centres, atol=1e-7)
        with pytest.raises(ValueError, match="all 4 of the mesh"):
            jax.jit(lambda at: solve(at, jax.devices()[:2]))(centres)


def test_results_stay_on_the_device_of_the_starts():
    device = jax.devices()[1]
    batch = multistart(
        bowl, jax.device_put(0 * CENTRES[:3], device), batched_args=CENTRES[:3], **QUICK
    )
    assert_allclose(batch.x, CENTRES[:3], atol=1e-7)
    assert batch.x.devices() == batch.success.devices() == {device}


@pytest.mark.parametrize("options", [QUICK, pytest.param({}, marks=pytest.mark.slow)])
def test_nothing_leaks(options):
    def solution(centre):
        return minimize(lambda x: bowl(x, jax.nn.softplus(centre)), jnp.zeros(2), **options).x[0]

    gc.freeze()  # or each check would walk all that earlier tests have left
    try:
        with jax.checking_leaks():
            assert jax.eval_shape(jax.vmap(jax.grad(solution)), CENTRES).shape == CENTRES.shape
    finally:
        gc.unfreeze()


def test_debug_nans_finds_none_of_the_solvers():
    with jax.debug_nans(True):
        assert minimize(bowl, np.zeros(2), 1.0, gtol=1e-6).success
        assert scipy.optimize.minimize(bowl, np.zeros(2), 1.0, scg_jax.scipy_method).success


def test_a_check_in_the_objective():
    def fun(x, centre):
        checkify.check(centre > 0, "centre is {}", centre)
        return bowl(x, centre)

    solve = jax.jit(
        checkify.checkify(lambda centre: minimize(fun, jnp.zeros(2), centre, **QUICK).x)
    )
    error, x = solve(1.0)
    assert error.get() is None
    assert_allclose(x, 1)
    assert "centre is -1" in solve(-1.0)[0].get()


def test_a_named_axis_in_the_objective():
    def solve(centre):
        fun = lambda x: bowl(x, jax.lax.pmean(centre, "b") + jax.lax.axis_index("b"))  # noqa: E731
        return minimize(fun, jnp.zeros(2), **QUICK).x

    expected = CENTRES.mean(axis=0, keepdims=True) + np.arange(4)[:, None]
    assert_allclose(jax.vmap(solve, axis_name="b")(CENTRES), expected)


def test_a_callback_sees_float64_in_order_when_only_its_caller_has_x64():
    seen = []
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            weights = np.linspace(1, 100, 300_000)
            result = minimize(
                lambda x: jnp.sum(weights * (x - 1) ** 2),
                np.zeros(weights.size),
                method="prp+",
                maxiter=8,
                callback=lambda state: seen.append((int(state.nit), np.asarray(state.x))),
            )
    finally:
        jax.config.update("jax_enable_x64", True)
    assert [nit for nit, _ in seen] == list(range(1, 9))
    np.testing.assert_array_equal(seen[-1][1], result.x, strict=True)
