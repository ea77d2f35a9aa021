"""Intact checkpoints and chunks are never taken for damaged ones."""

import errno
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import orbax.checkpoint as ocp
import pytest

from experiments.evaluation import runs
from experiments.runtime.checkpoints import restore_checkpoint, save_checkpoint
from zo_l2l_jax import InputError
from zo_l2l_jax.runtime.program import one_line_errors

TREE = {"a": np.arange(3.0)}
STALE = OSError(errno.ESTALE, os.strerror(errno.ESTALE))


def assert_restores(folder, step):
    tree, record = restore_checkpoint(folder, TREE)
    assert (tree["a"].tolist(), record) == ([0, 1, 2], {"step": step})
    assert not list(folder.glob("damaged*"))


@pytest.mark.parametrize("name", ["lr[0.1]", "a\\b", "**", "50% #1?"])
def test_a_checkpoint_restores_whatever_its_folder_is_called(tmp_path, name):
    save_checkpoint(tmp_path / name, 1, TREE, {"step": 1})
    assert_restores(tmp_path / name, 1)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_checkpoint_that_the_release_wrote_between_brackets_restores(tmp_path):
    save_checkpoint(tmp_path, 1, TREE, {"step": 1})
    # Orbax skipped the step that writes these.
    (tmp_path / "1/manifest.ocdbt").unlink()
    shutil.rmtree(tmp_path / "1/d")
    assert_restores(tmp_path, 1)


@pytest.mark.parametrize(
    ("owner", "method", "error"),
    [
        (Path, "read_bytes", STALE),
        (Path, "read_bytes", PermissionError(errno.EACCES, "Permission denied")),
        (Path, "iterdir", STALE),
        (ocp.Checkpointer, "restore", STALE),
        (ocp.Checkpointer, "restore", TimeoutError()),
        (ocp.Checkpointer, "restore", MemoryError()),
        (ocp.Checkpointer, "restore", ValueError(f"UNKNOWN: {os.strerror(errno.EMFILE)}")),
    ],
)
def test_a_passing_error_stops_the_run_and_keeps_the_checkpoints(tmp_path, owner, method, error):
    for step in (1, 2):
        save_checkpoint(tmp_path, step, TREE, {"step": step})
    stopping = pytest.raises((InputError, OSError, MemoryError))
    with mock.patch.object(owner, method, side_effect=error), stopping:
        restore_checkpoint(tmp_path, TREE)
    assert_restores(tmp_path, 2)


def test_a_chunk_is_repeated_only_if_it_is_damaged(tmp_path, capsys):
    path = tmp_path / "lr[0.1]" / "chunk.npz"
    runs._save_chunk(path, TREE)
    failing_disk = mock.patch.object(Path, "read_bytes", side_effect=STALE)
    with failing_disk, pytest.raises(SystemExit, match="may pass"), one_line_errors():
        runs._load_chunk(path)
    assert runs._load_chunk(path)["a"].tolist() == [0, 1, 2]
    path.write_bytes(path.read_bytes().replace(b"PK\1\2", b"PK\1\2\xff\xff\xff"))
    assert runs._load_chunk(path) == {}
    assert "is damaged" in capsys.readouterr().err
