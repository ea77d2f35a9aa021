"""Reads a user's images and labels from a NumPy archive."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from zo_l2l_jax.core.errors import InputError

_IMAGE_KEYS = ("images", "x", "x_test", "data", "arr_0")
_LABEL_KEYS = ("labels", "y", "y_test", "label", "arr_1")


def read_npz(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns the archive's images, and its labels if it has any."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            keys = {key.lower(): key for key in archive.files}
            images, labels = (
                next((archive[keys[key]] for key in known if key in keys), None)
                for known in (_IMAGE_KEYS, _LABEL_KEYS)
            )
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"Cannot read {path} ({error}). Save plain arrays with "
            "numpy.savez(path, images=..., labels=...)."
        ) from error
    # Labels under an unknown name must not silently give way to predictions.
    if images is None or (labels is None and len(keys) > 1):
        raise InputError(
            f"{path} holds {sorted(keys.values())}. Call the arrays 'images' and 'labels'."
        )
    if images.ndim < 2 or images.size == 0 or images.dtype.kind not in "uif":
        raise InputError(
            f"The images in {path} must be a non-empty batch of numbers, but are "
            f"{images.dtype} of shape {images.shape}."
        )
    return images, labels
