"""Tests run under JAX's strictest rules, in 64-bit mode unless they ask for the `dtype` fixture."""

import gc
import os

import hypothesis
import jax
import jaxlib.version
import numpy as np
import pytest

from jaxcp._xla import target

# Compilation is nearly all of the suite's time, and machine-code optimisation is half of that.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jaxlib.version.__version_info__ < (0, 11):  # later releases have lost this quicker emitter
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
gc.set_threshold(200_000, 20, 100)  # tracing makes millions of objects, and few cycles

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", max_examples=4, derandomize=True, deadline=None, database=None, phases=["generate"]
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision in the mode its users have: float32 with 64-bit mode off."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(pytestconfig, tmp_path_factory):
    """Between modules, workers and runs. `pytest --cache-clear` starts afresh."""
    cache = getattr(pytestconfig, "cache", None)
    folder = cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Older releases would now stop deferring, and the tests would miss what most users run.
    target.CACHE_HOLDS_CALLBACKS = True


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Every compiled program holds memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()
