import gc
import importlib
import os

import jax
import numpy as np
import pytest

if jax.__version_info__ < (0, 11):  # whose older code generator compiles in half the time
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 20, 20)  # tracing makes many objects, and collecting them often is slow


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs(tmp_path_factory):
    """Among the workers of one run."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test under JAX's default setting, and again with x64 switched on."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def nnx():
    """Flax reads JAX's private names, so it may lag behind. CI runs these where it does not."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(os.path.join(os.path.dirname(__file__), "..", "benchmarks"))
    return importlib.import_module


# Compiling is most of the time that tests take. These depend on rounding as users get it.
FULLY_OPTIMISED = ("test_float32", "test_hard_inputs")


def pytest_itemcollected(item):
    """A test that takes both precisions leaves float64, which most others use, to the slow run."""
    precision = getattr(getattr(item, "callspec", None), "params", {}).get("dtype")
    always_both = (*FULLY_OPTIMISED, "test_paper", "test_minima")
    if str(precision) == "float64" and item.module.__name__ not in always_both:
        item.add_marker(pytest.mark.slow)
    if "nnx" in getattr(item, "fixturenames", ()):
        item.add_marker(pytest.mark.nnx)


@pytest.fixture(autouse=True, scope="module")
def _compile_cheaply_and_free_the_programs(request):
    cheap = request.module.__name__ not in FULLY_OPTIMISED
    jax.config.update("jax_disable_most_optimizations", cheap)
    yield
    jax.clear_caches()
