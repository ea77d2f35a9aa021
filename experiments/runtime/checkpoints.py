"""Orbax checkpoints that survive a kill, a full disk and a damaged file.

Orbax only ever sees a copy in a temporary folder. It reads brackets in a path as a pattern, and it
reports a failing disk just as it reports damage.
"""

import contextlib
import errno
import hashlib
import json
import logging
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.core.leaves import from_numpy, to_numpy

FORMAT_VERSION = 1
_NUM_KEPT = 2
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PASSING = (errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class _Damaged(Exception):
    """A checkpoint's files were read, and do not hold what was saved."""


def save_checkpoint(folder: Path, step: int, tree: Any, record: dict[str, Any]) -> None:
    """Saves a pytree of arrays and a JSON record, then drops all but the last two checkpoints."""
    arrays = {f"leaf{i}": to_numpy(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
    header = {"format_version": FORMAT_VERSION, "sha256": _digest(arrays, record), "record": record}
    content = {**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    partial, final = folder / "partial", folder / str(step)
    with _scratch_folder() as scratch:
        with _system_errors(scratch):
            _checkpointer().save(scratch, content)
        shutil.rmtree(partial, ignore_errors=True)
        _copy(scratch, partial)
    shutil.rmtree(final, ignore_errors=True)
    partial.rename(final)
    for path in _newest_first(folder)[_NUM_KEPT:]:
        shutil.rmtree(path)


def restore_checkpoint(folder: Path, like: Any) -> tuple[Any, dict[str, Any]] | None:
    """The newest intact checkpoint, in the structure of `like`, or None if there is none."""
    for path in _newest_first(folder):
        try:
            arrays, header = _read(path)
        except _Damaged as error:
            _set_aside(path, error)
            continue
        except OSError as error:
            if error.errno in _DISK_FULL:
                raise
            if isinstance(error, FileNotFoundError) and path not in _newest_first(folder):
                continue  # Process 0 has set it aside meanwhile.
            raise InputError(
                f"Cannot read the checkpoint {path} ({error}). It is left as it is: run the same "
                "command again, or move it away if the error stays."
            ) from error
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer release. Upgrade zo-l2l-jax.")
        examples, structure = jax.tree.flatten(like)
        leaves = [from_numpy(arrays[f"leaf{i}"], example) for i, example in enumerate(examples)]
        return jax.tree.unflatten(structure, leaves), header["record"]
    return None


def _read(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    with _scratch_folder() as scratch:
        _copy(path, scratch)
        # In a folder with brackets, release 0.1.0 left the arrays one level too deep.
        if not (scratch / "manifest.ocdbt").exists() and (scratch / "ocdbt.process_0").exists():
            _copy(path / "ocdbt.process_0", scratch)
        try:
            with _system_errors(scratch):
                arrays = _checkpointer().restore(scratch)
            header = json.loads(arrays.pop("header").tobytes())
            is_known = header["format_version"] <= FORMAT_VERSION
            is_intact = not is_known or header["sha256"] == _digest(arrays, header["record"])
        except Exception as error:  # Damage surfaces as almost any type.
            code = getattr(error, "errno", None)
            if isinstance(error, MemoryError | TimeoutError) or code not in (None, errno.ENOENT):
                raise
            raise _Damaged(type(error).__name__) from error
    if not is_intact:
        raise _Damaged("wrong checksum")
    return arrays, header


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(folder, "checkpoint")


@contextlib.contextmanager
def _system_errors(path: Path) -> Iterator[None]:
    """TensorStore reports the system's errors as text."""
    try:
        yield
    except ValueError as error:
        # Orbax leaves its other failed reads and writes for asyncio to report, with tracebacks.
        logging.getLogger("asyncio").setLevel(logging.CRITICAL)
        for code in _DISK_FULL + _PASSING:
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code), str(path)) from error
        raise


def _copy(source: Path, target: Path) -> None:
    """Unlike `shutil.copytree`, this lets the system's errors through as they are."""
    for path in source.iterdir():
        if path.is_dir():
            _copy(path, target / path.name)
        else:
            write_atomically(target / path.name, path.read_bytes())


def _set_aside(path: Path, error: Exception) -> None:
    if jax.process_index() == 0:
        kept = path.rename(path.with_name(f"damaged-{path.name}-{uuid.uuid4().hex[:4]}"))
        print(
            f"warning: The checkpoint {path} is damaged ({error}). It is kept as "
            f"{kept.name}, and training repeats the rounds since the one before.",
            file=sys.stderr,
        )


def _checkpointer() -> ocp.Checkpointer:
    # Every host holds the whole state, so each acts alone and waits for no other.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _newest_first(folder: Path) -> list[Path]:
    try:  # `glob` would take a folder that it cannot read for an empty one.
        steps = [path for path in folder.iterdir() if path.name.isdecimal()]
    except FileNotFoundError:
        return []
    return sorted(steps, key=lambda path: int(path.name), reverse=True)


def _digest(arrays: dict[str, np.ndarray], record: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(np.asarray(arrays[name]).tobytes())
    return digest.hexdigest()
