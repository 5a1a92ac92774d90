import os
import shutil
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import settings

# Compiling is most of the suite's time, and unoptimised machine code halves it. The examples in the
# docs are optimised as usual, as is everything under XLA_FLAGS="".
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_debug_key_reuse", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    """One run's workers and subprocesses share their compiled programs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def lenient():
    """For models that reuse keys on purpose, or come from libraries that promote ranks."""
    with jax.debug_key_reuse(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def nnx():
    """Flax imports private names of JAX, so a new JAX can break it. CI also runs a pinned pair."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
