"""Objectives and checks that several test files share."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs

import scg_jax

ROOT = Path(__file__).parent.parent
LEAN = {"method": "scgmmwls"}  # compiles in a third of the time, where the method is not the point


def rosen(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def least_squares(x, matrix, targets):
    return jnp.sum((matrix @ x - targets) ** 2)


def wavy(x, matrix, shift):
    """Smooth, bounded below and not convex."""
    return jnp.sum(jnp.sin(matrix @ x + shift)) + 0.05 * jnp.sum(x**4) + 0.1 * jnp.sum(x**2)


def wavy_case(seed, n=6):
    rng = np.random.default_rng(seed)
    return 2 * rng.normal(size=n), (rng.normal(size=(n, n)), rng.normal(size=n))


@functools.lru_cache(maxsize=4)
def _value_and_grad(fun):
    return jax.jit(jax.value_and_grad(fun))


def solve_and_check(fun, x0, args=(), **options):
    """Solve, and check what must hold of every result, whatever its status."""
    x0 = jnp.asarray(x0, float)
    result = scg_jax.minimize(fun, x0, args, **options)
    evaluate = _value_and_grad(fun)
    start, (value, gradient) = evaluate(x0, *args)[0], evaluate(result.x, *args)
    assert result.status != scg_jax.Status.RUNNING
    assert result.x.dtype == x0.dtype
    if np.isfinite(start):
        rounding = 1000 * jnp.finfo(x0.dtype).eps * abs(start)
        assert result.fun <= start + rounding
        np.testing.assert_allclose(result.fun, value, rtol=1e-4, atol=rounding)
    if result.success:
        assert all(
            np.isfinite(array).all() for array in (result.x, result.fun, result.jac, gradient)
        )
    return result


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compilations.append(None) if "to_mlir" in event else None
)


@contextlib.contextmanager
def no_compiling():
    """It counts lowerings, which a cache on disk does not spare."""
    before = len(_compilations)
    yield
    assert len(_compilations) == before, "a program was compiled"


def count_primitive(jaxpr, name):
    here = sum(equation.primitive.name == name for equation in jaxpr.eqns)
    return here + sum(count_primitive(inner, name) for inner in subjaxprs(jaxpr))


def assert_same_run(actual, expected):
    for name in ("x", "fun", "jac", "nit", "nfev", "njev", "status"):
        np.testing.assert_array_equal(getattr(actual, name), getattr(expected, name), err_msg=name)


def run_python(*arguments, cwd, cheaply=False):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(cheaply)
    finished = subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout
