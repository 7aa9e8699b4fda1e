"""jit, vmap, scan, export and the compile cache."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEAN, assert_same_run, count_primitive, rosen

from scg_jax import Solver, Status, minimize


def linear_pull(x, a):
    return jnp.sum(a * x**2 / 2 - x)


def test_bad_lanes_leave_good_ones_alone(dtype, capfd):
    a = jnp.array([1, jnp.nan, -1, 4])
    batch = jax.vmap(lambda a: minimize(linear_pull, jnp.zeros(2), (a,)))(a)
    assert batch.success.tolist() == [True, False, False, True]
    assert batch.status[1:3].tolist() == [Status.NONFINITE, Status.UNBOUNDED]
    for lane in (0, 3):
        alone = minimize(linear_pull, jnp.zeros(2), (a[lane],))
        np.testing.assert_allclose(batch.x[lane], 1 / a[lane], rtol=1e-6)
        np.testing.assert_allclose(batch.x[lane], alone.x, rtol=1e-6)
    assert capfd.readouterr() == ("", "")
    for words in ("2 of 4", "1 NONFINITE", "1 UNBOUNDED"):
        assert words in repr(batch)
    assert Status.UNBOUNDED.message in batch.message


def test_finished_lanes_stay_put():
    x0s, seen = jnp.array([[1, 1], [1.01, 1], [-3, -4]]), []
    options = {"history": "x", "maxiter": 200, "callback": seen.append}
    batch = jax.vmap(lambda x0: minimize(rosen, x0, **options))(x0s)
    assert batch.success.all()
    assert (batch.nit[0], batch.nfev[0]) == (0, 2)
    assert len(seen) == batch.nit.sum()
    np.testing.assert_array_equal(batch.history.x[np.arange(3), batch.nit], batch.x)
    np.testing.assert_allclose(batch.jac, jax.vmap(jax.grad(rosen))(batch.x), atol=1e-12)


def test_a_batch_shows_one_progress_bar(capsys):
    x0s = jnp.array([[1, 1], [0, 1], [-3.0, -4]])
    jax.block_until_ready(jax.vmap(lambda x0: minimize(rosen, x0, progress=True, **LEAN))(x0s))
    jax.effects_barrier()
    assert capsys.readouterr().err.count("\n") == 1


def test_limits_may_be_traced():
    batch = jax.vmap(
        lambda gtol, maxiter: minimize(rosen, jnp.zeros(2), gtol=gtol, maxiter=maxiter, **LEAN)
    )(jnp.array([1e3, 1e-9, 1e-9]), jnp.array([100, 3, 100]))
    assert batch.success.tolist() == [True, False, True]
    assert batch.nit[:2].tolist() == [0, 3]


def test_inside_scan(dtype):
    def track(x, a):
        x = minimize(linear_pull, x, (a,)).x
        return x, x[0]

    a = jnp.array([1.0, 2.0, 5.0])
    np.testing.assert_allclose(jax.lax.scan(track, jnp.zeros(2), a)[1], 1 / a, rtol=1e-6)


def test_steps_inside_scan():
    solver = Solver(rosen)
    state, _ = jax.lax.scan(lambda s, _: (solver.step(s), None), solver.init([0, 0]), length=60)
    assert_same_run(state, minimize(rosen, [0, 0]))


def test_message_is_refused_inside_jit():
    with pytest.raises(TypeError, match="use status"):
        jax.jit(lambda x0: minimize(rosen, x0).message)(jnp.zeros(2))


def test_strict_dtype_promotion():
    with jax.numpy_dtype_promotion("strict"):
        x0 = {"a": jnp.zeros(2, jnp.float32), "z": jnp.zeros(2, complex)}

        def solve(target):
            result = minimize(
                lambda x: rosen(x["a"]).astype(float) + jnp.sum(abs(x["z"] - target) ** 2),
                x0, history=True, maxfev=1000,
            )  # fmt: skip
            return result.x["z"].real.sum()

        np.testing.assert_allclose(jax.jit(jax.grad(solve))(jnp.array(1j)), 2, rtol=1e-5)


def jaxpr_of(**options):
    def fun(x):
        return jnp.sum(jax.lax.erf(x) + x**2)

    return jax.make_jaxpr(lambda x0: minimize(fun, x0, **options))(jnp.zeros(2)).jaxpr


def test_the_program_holds_four_copies_of_the_objective():
    assert count_primitive(jaxpr_of(maxfev=10**6, history=True, maxiter=1000), "erf") == 4


def test_unused_options_leave_no_trace():
    plain, full = jaxpr_of(), jaxpr_of(callback=print, progress=True, history=True)
    for primitive in ("debug_callback", "dynamic_update_slice"):
        assert count_primitive(plain, primitive) == 0 < count_primitive(full, primitive)


def test_scratch_memory_is_a_few_vectors():
    x0 = jnp.zeros(1_000_000)

    def fun(x):
        return jnp.sum((x - 1) ** 4 + x**2)

    def scratch(function):
        return jax.jit(function).lower(x0).compile().memory_analysis().temp_size_in_bytes

    extra = scratch(lambda x: minimize(fun, x).x) - scratch(jax.value_and_grad(fun))
    assert extra <= 12 * x0.nbytes
