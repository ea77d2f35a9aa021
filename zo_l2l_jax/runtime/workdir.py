"""A run's output folder: locked, resumable, and never overwritten unasked."""

import contextlib
import importlib.metadata
import itertools
import json
import math
import platform
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

import zo_l2l_jax
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import local_path, write_atomically
from zo_l2l_jax.runtime.stopping import meet_hosts

FORMAT_VERSION = 1
RESULTS = "results.json"
_RUN = "run.json"
_PROGRESS_FOLDERS = ("chunks", "checkpoints", "tensorboard")
_MODEL_LIBRARIES = ("torch", "transformers", "timm", "onnxruntime")


class Workdir:
    """Every process reads the folder; only the first writes to it."""

    def __init__(self, path: Path, program: str, config: ConfigDict) -> None:
        self.path = local_path(path)
        self.chunks = path / "chunks"
        self.is_writer = jax.process_index() == 0
        self._run = {
            "format_version": FORMAT_VERSION,
            "program": program,
            "config": _to_json(config.to_dict()),
        }

    @property
    def is_finished(self) -> bool:
        return (self.path / RESULTS).exists()

    def write_bytes(self, name: str, data: bytes) -> None:
        if self.is_writer:
            write_atomically(self.path / name, data)

    def write_json(self, name: str, content: Any) -> None:
        self.write_bytes(name, (json.dumps(_to_json(content), indent=2) + "\n").encode())

    def write_results(self, results: dict[str, Any]) -> None:
        """Writes `results.json`, which marks the run as finished: call it last."""
        context = {
            "seed": self._run["config"].get("seed"),
            "versions": versions(),
            "devices": [f"{device.device_kind}:{device.id}" for device in jax.devices()],
        }
        self.write_json(RESULTS, {**results, **self._run, **context})

    def read_results(self) -> dict[str, Any]:
        try:
            return json.loads((self.path / RESULTS).read_bytes())
        except ValueError:
            raise InputError(f"{self.path} has a damaged {RESULTS}. Pass --overwrite.") from None

    def conflict(self) -> str | None:
        """Why this run cannot continue what the folder holds, if it cannot."""
        if not (self.path / _RUN).exists():
            return "holds another run's results" if self.is_finished else None
        try:
            earlier = json.loads((self.path / _RUN).read_bytes())
            version, program, config = (earlier[key] for key in self._run)
        except (ValueError, KeyError, TypeError):
            return f"has a damaged {_RUN}"
        if version > FORMAT_VERSION:
            return "holds a run of a newer release"
        if program != self._run["program"]:
            return f"holds a run of '{program}'"
        current = flatten_dict(self._run["config"], sep=".")
        # Fields that a later release adds do not stop an older run from resuming.
        for field, value in flatten_dict(config, sep=".").items():
            if current.get(field) != value:
                return f"holds a run with config.{field} = {value!r}, not {current.get(field)!r}"
        return None

    @contextlib.contextmanager
    def claim(self, *, overwrite: bool = False) -> Iterator["Workdir"]:
        """Locks the folder, and starts or resumes this run in it."""
        with contextlib.ExitStack() as stack:
            if self.is_writer:
                stack.enter_context(lock_folder(self.path))
                if overwrite:
                    self._forget_earlier_run()
                if conflict := self.conflict():
                    raise InputError(
                        f"{self.path} {conflict}. Choose another --workdir, or pass --overwrite."
                    )
                if not (self.path / _RUN).exists():
                    self.write_json(_RUN, self._run)
            try:
                meet_hosts()
                yield self
            except InputError:
                # A mistake that stopped the run before any work must not block its correction.
                if self.is_writer and not self._has_progress():
                    (self.path / _RUN).unlink(missing_ok=True)
                raise

    def _has_progress(self) -> bool:
        return any((self.path / name).exists() for name in (RESULTS, *_PROGRESS_FOLDERS))

    def _forget_earlier_run(self) -> None:
        (self.path / RESULTS).unlink(missing_ok=True)
        if (self.path / _RUN).exists():
            for name in _PROGRESS_FOLDERS:
                shutil.rmtree(self.path / name, ignore_errors=True)
            (self.path / _RUN).unlink()


def versions() -> dict[str, str]:
    """Of the libraries that a result depends on. A model's count only if they were imported."""
    found = {"zo_l2l_jax": zo_l2l_jax.__version__, "python": platform.python_version()}
    found |= {name: importlib.metadata.version(name) for name in ("jax", "flax", "optax")}
    imported = filter(None, map(sys.modules.get, _MODEL_LIBRARIES))
    return found | {module.__name__: str(module.__version__) for module in imported}


@contextlib.contextmanager
def lock_folder(path: Path) -> Iterator[None]:
    """Keeps other runs out. The system frees the lock when the process dies."""
    local_path(path).mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(path / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {path}. Wait for it, or choose another --workdir."
        ) from None
    with lock:
        yield


def default_workdir(program: str, config_name: str, config: ConfigDict) -> Workdir:
    """The first of `runs/<program>-<config>-1`, `-2`, ... that is free or can be resumed."""
    candidates = (
        Workdir(Path("runs") / f"{program}-{config_name}-{number}", program, config)
        for number in itertools.count(1)
    )
    return next(each for each in candidates if not each.is_finished and not each.conflict())


def _to_json(value: Any) -> Any:
    """Plain JSON, in which NaN and infinity are null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
