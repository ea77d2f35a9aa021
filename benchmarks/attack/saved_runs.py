"""Saving each finished run, so that a benchmark resumes where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from zo_l2l_jax.core.files import write_atomically

FORMAT_VERSION = 1


def kept(path: Path, run: Callable[[], Any]) -> Any:
    """What `run` returns. It is saved, and never run twice."""
    if not path.exists():
        write_atomically(
            path, json.dumps({"format_version": FORMAT_VERSION, "run": run()}).encode()
        )
    return saved(path)


def saved(path: Path) -> Any:
    """What `kept` has saved there."""
    return json.loads(path.read_bytes())["run"]
