"""CIFAR-10 (Krizhevsky, Nair and Hinton) in its official binary layout."""

import tarfile
from pathlib import Path

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import cache_folder, read_bytes, write_atomically
from zo_l2l_jax.data.download import fetch

URL = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
SHA256 = "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd"
_FOLDER_NAME = "cifar-10-batches-bin"
_FILE_NAMES = {"train": [f"data_batch_{n}.bin" for n in range(1, 6)], "test": ["test_batch.bin"]}
_RECORD_BYTES = 1 + 3 * 32 * 32


def download(split: str) -> Path:
    """Fetches and unpacks the split's files unless they are cached, and returns their folder."""
    folder = cache_folder() / _FOLDER_NAME
    missing = [name for name in _FILE_NAMES[split] if not (folder / name).is_file()]
    if missing:
        with tarfile.open(fetch(URL, SHA256, cache_folder() / "cifar-10-binary.tar.gz")) as archive:
            for name in missing:
                member = archive.extractfile(f"{_FOLDER_NAME}/{name}")
                assert member is not None
                write_atomically(folder / name, member.read())
    return folder


def read(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The split's images and labels, in their original order."""
    if (folder / _FOLDER_NAME).is_dir():
        folder = folder / _FOLDER_NAME
    records = np.concatenate([_read_records(folder / name) for name in _FILE_NAMES[split]])
    images = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    return np.ascontiguousarray(images), records[:, 0].astype(np.int32)


def _read_records(path: Path) -> np.ndarray:
    content = np.frombuffer(read_bytes(path, "CIFAR-10 binary batch"), np.uint8)
    if not content.size or content.size % _RECORD_BYTES or content[::_RECORD_BYTES].max() > 9:
        raise InputError(f"{path} is truncated or not a CIFAR-10 binary batch. Copy it again.")
    return content.reshape(-1, _RECORD_BYTES)
