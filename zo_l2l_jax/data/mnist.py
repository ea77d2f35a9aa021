"""MNIST (LeCun, Cortes and Burges) as IDX files, gzipped or not."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import cache_folder, read_bytes
from zo_l2l_jax.data.download import fetch

URL = "https://storage.googleapis.com/cvdf-datasets/mnist/"
SHA256 = {
    "train-images-idx3-ubyte": "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
    "train-labels-idx1-ubyte": "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
    "t10k-images-idx3-ubyte": "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
    "t10k-labels-idx1-ubyte": "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
}
_UNSIGNED_BYTES = b"\x00\x00\x08"


def download(split: str) -> Path:
    """Fetches the split's files unless they are cached, and returns their folder."""
    folder = cache_folder() / "mnist"
    for name in _file_names(split):
        fetch(f"{URL}{name}.gz", SHA256[name], folder / f"{name}.gz")
    return folder


def read(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The split's images and labels, in their original order."""
    images_name, labels_name = _file_names(split)
    images = read_idx(_find(folder, images_name), rank=3)
    labels = read_idx(_find(folder, labels_name), rank=1)
    if len(images) != len(labels):
        raise InputError(
            f"{folder} has {len(images)} {split} images but {len(labels)} labels. "
            "Copy the files again."
        )
    return images[..., None], labels.astype(np.int32)


def read_idx(path: Path, rank: int) -> np.ndarray:
    """An IDX array of unsigned bytes with `rank` axes."""
    content = read_bytes(path, "IDX file")
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        magic, *shape = struct.unpack_from(f">4s{rank}I", content)
    except (EOFError, OSError, zlib.error, struct.error) as error:
        raise InputError(f"{path} is truncated or damaged. Copy it again.") from error
    if magic != _UNSIGNED_BYTES + bytes([rank]):
        raise InputError(f"{path} is not an IDX file of bytes with {rank} axes. Check the file.")
    values = np.frombuffer(content, np.uint8, offset=4 + 4 * rank)
    if values.size != math.prod(shape):
        raise InputError(
            f"{path} is truncated or damaged: it holds {values.size} of {math.prod(shape)} "
            "values. Copy it again."
        )
    return values.reshape(shape)


def _file_names(split: str) -> tuple[str, str]:
    prefix = "train" if split == "train" else "t10k"
    return f"{prefix}-images-idx3-ubyte", f"{prefix}-labels-idx1-ubyte"


def _find(folder: Path, name: str) -> Path:
    # Some unzippers turn the dash before "idx" into a dot.
    for candidate in (name, f"{name}.gz", name.replace("-idx", ".idx")):
        if (folder / candidate).is_file():
            return folder / candidate
    raise InputError(f"{folder} has no {name} or {name}.gz. Give the folder of MNIST's IDX files.")
