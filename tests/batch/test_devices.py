"""Several devices, several processes, and accelerators that are not here."""

import os
import re
import runpy
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, ROOT, rosen
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from scg_jax import SCG, minimize, multistart
from scg_jax._batch import drivers

TRAFFIC = re.compile(r" (all-gather|all-to-all|all-reduce|collective-permute)(?:-start)?\(")
each_mesh = pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])


def pull(x, weights, centre):
    return jnp.sum(weights * jnp.cosh(x - centre))


def test_a_batch_spread_over_devices():
    weights, centres = jnp.array([1.0, 9.0]), np.linspace(-2, 2, 11)

    def solve(x0s):
        return multistart(
            pull, x0s, (weights,), batched_args=(centres,), devices=jax.devices(), **LEAN
        )

    for batch in (solve(np.zeros((11, 2))), jax.jit(solve)(np.zeros((11, 2)))):
        assert batch.success.all()
        np.testing.assert_allclose(batch.x.T, [centres] * 2, atol=1e-8)


def test_devices_do_not_talk():
    solve = jax.jit(lambda x0s: multistart(rosen, x0s, devices=jax.devices()).x)
    compiled = solve.lower(np.zeros((16, 2))).compile()
    assert not TRAFFIC.findall(compiled.as_text())
    assert len(compiled(np.zeros((16, 2))).sharding.device_set) == 4


def sharded(array, axis_type):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("rows"))), mesh


@each_mesh
@pytest.mark.slow
def test_a_sharded_problem_stays_sharded(axis_type):
    weights, _ = sharded(np.linspace(1, 20, 4096), axis_type)
    x0 = jnp.zeros_like(weights)
    compiled = jax.jit(lambda x0, w: minimize(pull, x0, (w, 0.5))).lower(x0, weights).compile()
    assert set(TRAFFIC.findall(compiled.as_text())) == {"all-reduce"}
    result = minimize(pull, x0, (weights, 0.5))
    assert result.success
    assert result.x.sharding.is_equivalent_to(weights.sharding, 1)
    assert result.jac.sharding.is_equivalent_to(weights.sharding, 1)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-8)


@each_mesh
@pytest.mark.slow
def test_a_sharded_problem_takes_a_time_limit(axis_type):
    x0, _ = sharded(np.zeros(4096), axis_type)
    result = minimize(pull, x0, (2.0, 0.5), time_limit=1e6, **LEAN)
    assert result.success
    assert result.x.sharding.is_equivalent_to(x0.sharding, 1)
    with pytest.raises(ValueError, match="these are sharded"):
        multistart(pull, x0, (2.0, 0.5), time_limit=1e6)


@each_mesh
@pytest.mark.slow
def test_a_sharded_batch_stays_sharded(axis_type):
    x0s, mesh = sharded(np.random.default_rng(0).uniform(-2, 2, (8, 2)), axis_type)
    with jax.set_mesh(mesh):
        batch = multistart(rosen, x0s)
        best = batch.best()
    assert batch.x.sharding.is_equivalent_to(x0s.sharding, 2)
    np.testing.assert_allclose(batch.x, 1, rtol=1e-6)
    assert best.fun == np.min(batch.fun)


@pytest.mark.slow
def test_two_processes_match_one(tmp_path, float32):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    script = ROOT / "examples/distributed.py"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    processes = [
        subprocess.Popen(
            [sys.executable, script, address, "2", str(k), "--save", tmp_path / f"{k}.npy"],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for k in range(2)
    ]
    try:
        expected = runpy.run_path(script)["solve"](None).x
        printed = [process.communicate(timeout=300)[0] for process in processes]
        assert [process.returncode for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    searches = {re.search(r"has 0.0000 after (\d+) hops", text)[1] for text in printed}
    assert len(searches) == 1 and int(searches.pop()) < 10_000
    for k in range(2):
        # They are compiled differently, so a start on the edge of a basin may end in another.
        assert np.mean(abs(np.load(tmp_path / f"{k}.npy") - expected) < 1e-4) > 0.995


PROGRAMS = {
    "minimize": (lambda x0: minimize(rosen, x0).x, (5000,)),
    "vmap": (jax.vmap(lambda x0: minimize(rosen, x0).x), (64, 10)),
    "multistart": (lambda x0s: multistart(rosen, x0s).best().x, (1_000_000, 10)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_lowers_for_accelerators(name, float32):
    function, shape = PROGRAMS[name]
    program, example = jax.jit(function), jax.ShapeDtypeStruct(shape, "float32")
    for platform in ("cuda", "tpu"):
        text = jax.export.export(program, platforms=[platform])(example).mlir_module()
        assert "stablehlo.while" in text
        assert "callback" not in text
        assert "f64" not in text
        assert ("tensor<65536x10xf32>" in text) == (name == "multistart")  # the wide pool


def test_a_cpu_does_not_trace_the_driver_for_accelerators(monkeypatch):
    lockstep, calls = drivers.lockstep, []
    monkeypatch.setattr(drivers, "lockstep", lambda *a: calls.append(None) or lockstep(*a))
    traced = jax.jit(jax.vmap(lambda x0: minimize(rosen, x0, **LEAN).x)).trace(np.ones((9, 3)))
    assert "f64" in traced.lower().as_text() and not calls
    with jax.enable_x64(False):  # the setting of the trace holds
        assert "f64" in traced.lower(lowering_platforms=("cuda",)).as_text() and len(calls) == 1


def with_every_option(centre, x0):
    method = SCG(memory=2, preconditioner=lambda g, weights, centre: g / weights)
    return minimize(pull, x0, (2.0, centre), method=method, bounds=(None, 1), gtol=1e-9).x.sum()


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.slow
def test_every_option_is_differentiable_on_an_explicit_mesh(batched):
    x0, mesh = sharded(np.zeros((8, 2)), AxisType.Explicit)
    solve = jax.vmap(with_every_option, (None, 0)) if batched else with_every_option
    with jax.set_mesh(mesh):
        slope = jax.jit(jax.grad(lambda centre, x0: solve(centre, x0).sum()))
        np.testing.assert_allclose([slope(0.5, x0), slope(3.0, x0)], [16, 0], atol=1e-8)


def test_every_option_and_its_derivative_lower_for_accelerators():
    function = jax.jit(jax.vmap(jax.grad(with_every_option)))
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(np.ones(3), np.ones((3, 2)))
    assert "stablehlo.while" in exported.mlir_module()
