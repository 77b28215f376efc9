"""Settings shared by all tests."""

import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from randprox_jax._core.xla.memory import make_room_for_programs

# Compilation is most of a test's time, and these flags halve it. Tests that look at compiled code
# do so in a process of their own, without them.
QUICK_COMPILATION = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects, and each full collection walks all that JAX has cached.
gc.set_threshold(50_000, 10, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=10,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """On a small problem, optimizing the machine code takes longer than running it.

    It changes the rounding, so it is set before the fixtures that a module's tests compare with.
    """
    is_long_run = item.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not is_long_run)


def pytest_runtest_makereport(call):
    if call.when == "call" and call.duration > 1:
        make_room_for_programs()
