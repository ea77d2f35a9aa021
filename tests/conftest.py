import os
from importlib.metadata import version
from pathlib import Path

import pytest

# The tests are small, so compiling takes most of their time. Set XLA_FLAGS to test at full speed.
_QUICK_COMPILATION = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    _QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILATION)


@pytest.fixture(scope="session")
def shared():
    """The folder with the full data sets and the authors' reference outputs."""
    folder = os.environ.get("ZO_L2L_SHARED")
    if not folder:
        pytest.skip("ZO_L2L_SHARED does not name the folder of reference material.")
    return Path(folder)
