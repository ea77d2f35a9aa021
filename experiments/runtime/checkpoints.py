"""Orbax checkpoints that survive a kill, a full disk and a damaged file."""

import errno
import hashlib
import json
import logging
import os
import shutil
import sys
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.leaves import from_numpy, to_numpy

FORMAT_VERSION = 1
_NUM_KEPT = 2


def save_checkpoint(folder: Path, step: int, tree: Any, record: dict[str, Any]) -> None:
    """Saves a pytree of arrays and a JSON record, then drops all but the last two checkpoints."""
    arrays = {f"leaf{i}": to_numpy(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
    header = {"format_version": FORMAT_VERSION, "sha256": _digest(arrays, record), "record": record}
    content = {**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    try:
        _checkpointer().save((folder / str(step)).absolute(), content, force=True)
    except ValueError as error:  # TensorStore reports the system's errors as text.
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if os.strerror(code) in str(error):
                # Orbax leaves its other failed writes for asyncio to report, with tracebacks.
                logging.getLogger("asyncio").setLevel(logging.CRITICAL)
                raise OSError(code, os.strerror(code), str(folder)) from error
        raise
    for path in _newest_first(folder)[_NUM_KEPT:]:
        shutil.rmtree(path)


def restore_checkpoint(folder: Path, like: Any) -> tuple[Any, dict[str, Any]] | None:
    """The newest intact checkpoint, in the structure of `like`, or None if there is none."""
    for path in _newest_first(folder):
        try:
            arrays, header = _read(path)
        except Exception as error:  # Damage surfaces as almost any type.
            _set_aside(path, error)
            continue
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer release. Upgrade zo-l2l-jax.")
        examples, structure = jax.tree.flatten(like)
        leaves = [from_numpy(arrays[f"leaf{i}"], example) for i, example in enumerate(examples)]
        return jax.tree.unflatten(structure, leaves), header["record"]
    return None


def _read(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    arrays = _checkpointer().restore(path.absolute())
    header = json.loads(arrays.pop("header").tobytes())
    is_known = header["format_version"] <= FORMAT_VERSION
    if is_known and header["sha256"] != _digest(arrays, header["record"]):
        raise ValueError("wrong checksum")
    return arrays, header


def _set_aside(path: Path, error: Exception) -> None:
    if jax.process_index() == 0:
        kept = path.rename(path.with_name(f"damaged-{path.name}-{uuid.uuid4().hex[:4]}"))
        print(
            f"warning: The checkpoint {path} is damaged ({type(error).__name__}). It is kept as "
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
    steps = [path for path in folder.glob("*") if path.name.isdigit()]
    return sorted(steps, key=lambda path: int(path.name), reverse=True)


def _digest(arrays: dict[str, np.ndarray], record: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(np.asarray(arrays[name]).tobytes())
    return digest.hexdigest()
