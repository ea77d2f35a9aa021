"""One entry point for every source of labelled images."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.data import cifar, embedded, mnist, tfds

_READERS = {"mnist": mnist, "cifar10": cifar}


class Dataset(NamedTuple):
    """uint8 NHWC images, their integer labels, and where they came from."""

    images: np.ndarray
    labels: np.ndarray
    source: str


def load_dataset(
    name: str, split: str, *, source: str | None = None, folder: PathLike | None = None
) -> Dataset:
    """Loads one split from exactly the source that was asked for.

    Args:
      name: "mnist" or "cifar10"; with TFDS, any image classification data set.
      split: "train" or "test"; with TFDS, any of its splits.
      source: "folder", "download", "tfds" or "embedded" (400 digits that no shipped victim was
        trained on, as MNIST's "test" split). By default "folder" if one is given, or "download".
      folder: the folder of the files, or TFDS's data directory.
    """
    source = source or ("folder" if folder else "download")
    if source == "tfds":
        return Dataset(*tfds.read(name, split, folder), f"tfds:{name}")
    if source not in ("folder", "download", "embedded"):
        raise InputError(f"Unknown data source '{source}'. Use folder, download, tfds or embedded.")
    if name not in _READERS or split not in ("train", "test"):
        raise InputError(
            f"The source '{source}' has no split '{split}' of '{name}'. Use the train or test "
            "split of mnist or cifar10, or the source 'tfds'."
        )
    if bool(folder) != (source == "folder"):
        raise InputError(
            f"The source '{source}' {'takes no' if folder else 'needs a'} folder. "
            "Give both the source 'folder' and a folder (data.dir), or neither."
        )
    if source == "embedded":
        if (name, split) != ("mnist", "test"):
            raise InputError(
                f"Only test digits are embedded, not the {split} split of {name}. "
                "Give a folder (data.dir), or the source 'download' or 'tfds'."
            )
        return Dataset(*embedded.read(), source)
    reader = _READERS[name]
    path = Path(folder).expanduser() if folder else reader.download(split)
    images, labels = reader.read(path, split)
    return Dataset(images, labels, f"folder:{folder}" if folder else source)
