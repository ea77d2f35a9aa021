"""Settings that make the tests quick. The tests are small, so compiling takes most of their time.

Workers and subprocesses inherit the environment. Set XLA_FLAGS to compile as a user would, and
JAX_COMPILATION_CACHE_DIR to keep compiled programs from one run to the next.
"""

import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

if "XLA_FLAGS" not in os.environ:
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + (
        "--xla_cpu_use_fusion_emitters=false"
        if version("jaxlib").startswith("0.10.")
        else "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE"
    )
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _programs = tempfile.TemporaryDirectory(prefix="compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _programs.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Only a profiler reads the source lines of each operation, which XLA would copy in every pass.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Each worker has one core, and idle threads of BLAS or XLA would spin on the other's.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
# Tracing makes millions of objects that live long, which the collector would visit again and again.
gc.set_threshold(100_000, 20, 100)

# These start first, so that no worker is left with a long file when the others have finished.
_SLOW_FILES = (
    "test_contract.py",
    "_example.py",
    "test_package.py",
    "test_specializing.py",
    "test_batch_runs.py",
    "test_stored_runs.py",
    "test_victims.py",
)
# Linux allows a process 65,530, and under JAX 0.12 one program can take over a thousand.
_MOST_MAPPINGS, _MAPPINGS = 35_000, Path("/proc/self/maps")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files of most tests.


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.path.name.endswith(_SLOW_FILES))


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Unloads the earlier files' compiled programs before they use up the memory mappings."""
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimized():
    """Compiles to fast code, for a test that runs its programs for longer than it compiles them."""
    import jax  # Only now, since it reads the environment when it is imported.

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def shared():
    """The folder with the full data sets and the authors' reference outputs."""
    folder = os.environ.get("ZO_L2L_SHARED")
    if not folder:
        pytest.skip("ZO_L2L_SHARED does not name the folder of reference material.")
    return Path(folder)
