import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder with the full data sets and the authors' reference outputs."""
    folder = os.environ.get("ZO_L2L_SHARED")
    if not folder:
        pytest.skip("ZO_L2L_SHARED does not name the folder of reference material.")
    return Path(folder)
