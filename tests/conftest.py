"""Settings for the whole suite. They must be made before JAX is imported."""

import importlib.metadata
import os

import pytest

# What a user's process would start with. Tests that run one pass this on.
_OURS = ("XLA_FLAGS", "MPLBACKEND", "PYTEST_CURRENT_TEST")
USER_ENVIRONMENT = {name: value for name, value in os.environ.items() if name not in _OURS}

# Compiling is nearly all of the suite's time, and unoptimized code halves it. The tests that
# start a process of their own, and the benchmarks, run the code that users get.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_force_host_platform_device_count=4"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import hypothesis  # noqa: E402
import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--exact-shapes",
        action="store_true",
        help="do not pad the public cases to common sizes: slower, as each shape compiles",
    )


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory, worker_id):
    """Between files and between workers, for this run only."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def unoptimized():
    """XLA flags for a process of its own that should compile quickly, on one device."""
    return " ".join(flag for flag in _FLAGS if "device_count" not in flag)
