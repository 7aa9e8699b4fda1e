"""A search under JAX's transformations, in lanes, and on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from landscapes import BOX, CENTRE, X0, ripple_levels, ripples

from scg_jax import basin_hopping

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow
SHORT = {"bounds": BOX, "gtol": 1e-3}  # which spares the compiling of an examination


@pytest.mark.parametrize(("schedule", "lanes"), [("accelerator", None), ("pool", 5)])
@slow
def test_lanes_find_the_same_minima(schedule, lanes):
    options = {"bounds": BOX, "schedule": schedule, "lanes": lanes, "hops": 4001}
    found = basin_hopping(ripples, X0, **options)
    assert found.hops == 4001
    np.testing.assert_allclose(found.fun[:6], ripple_levels(6), atol=1e-4)
    assert basin_hopping(ripples, X0, target=0, **options).hops < 4001


@slow
def test_several_devices():
    def search(seed, target):
        return basin_hopping(ripples, X0, seed=seed, target=target, devices=jax.devices(), **SHORT)

    for run in (search, jax.jit(search)):
        whole, short = run(1, -1.0), run(1, 0.0)
        assert whole.hops == 10_000 > short.hops == run(1, 0.0).hops
        np.testing.assert_allclose([whole.best().x, short.best().x], [CENTRE] * 2, atol=1e-4)


def test_under_jit_and_vmap():
    def search(centre, seed):
        return basin_hopping(ripples, X0, (centre,), seed=seed, target=0.5, hops=3000, **SHORT)

    centres = np.random.default_rng(0).uniform(-3, 3, (4, 3))
    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(search))(centres, jax.random.split(jax.random.key(0), 4))
    assert found.fun.shape == (4, 16) and found.hops.shape == (4,) and (found.hops < 3000).all()
    np.testing.assert_allclose(found.x[:, 0], centres, atol=1e-4)
    np.testing.assert_array_equal(found.success, found.count > 0)
    np.testing.assert_array_equal(found.success, np.isfinite(found.fun))


@slow
def test_the_lowest_minimum_has_its_derivative():
    def lowest(centre):
        return basin_hopping(ripples, X0, (centre,), bounds=BOX, target=0.5).best().x

    np.testing.assert_allclose(jax.jacrev(lowest)(jnp.asarray(CENTRE)), np.eye(3), atol=1e-3)


@slow
def test_it_goes_on_under_jit_with_progress(capsys):
    first = basin_hopping(ripples, X0, hops=5, **SHORT)
    more = jax.jit(lambda state: basin_hopping(ripples, state, hops=2000, progress=True, **SHORT))
    found = more(first.state)
    assert found.hops == 2000 and found.best().fun < 1e-5
    jax.effects_barrier()
    assert "2000/2000" in capsys.readouterr().err


@slow
def test_inside_shard_map():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    def search(centres):
        return basin_hopping(ripples, X0, (centres[0],), target=0.5, **SHORT).x[:1]

    centres = np.random.default_rng(0).uniform(-3, 3, (4, 3))
    np.testing.assert_allclose(jax.jit(search)(centres), centres, atol=1e-4)


@slow
def test_sharded_data():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    copies = jax.device_put(np.tile(CENTRE, (4, 1)), jax.NamedSharding(mesh, jax.P("rows")))
    found = basin_hopping(lambda x, c: ripples(x, c.mean(axis=0)), X0, copies, target=0.5, **SHORT)
    np.testing.assert_allclose(found.best().x, CENTRE, atol=1e-4)


def test_it_lowers_for_accelerators_and_its_memory_is_bounded():
    def lowered(hops):
        options = {"schedule": "accelerator", "hops": hops, **SHORT}
        program = jax.jit(lambda x0: basin_hopping(ripples, x0, **options).best().x)
        return jax.export.export(program, platforms=["cuda"])(X0).mlir_module()

    text = lowered(10**9)
    assert "tensor<4096x3xf32>" in text and "callback" not in text and "f64" not in text
    assert "1000000000x" not in text
