"""Reads a user's image files as 8-bit pixels."""

import io
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import picture

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
_TWELVE_BITS_OF_SIXTEEN = 16


def find_images(folder: Path) -> tuple[list[str], list[str]]:
    """Returns the sorted relative paths of the images, and of the other files.

    Hidden files and folders, such as those that macOS adds, are in neither list.
    """
    images: list[str] = []
    others: list[str] = []
    for path in _visible_files(folder, frozenset()):
        is_image = path.suffix.lower() in _SUFFIXES and not path.is_fifo()
        (images if is_image else others).append(path.relative_to(folder).as_posix())
    if not images:
        raise InputError(f"{folder} holds no images ({', '.join(_SUFFIXES)}).")
    return sorted(images), sorted(others)


def read_shape(path: Path) -> tuple[int, int, int]:
    """Returns an image's upright height, width and channels (1 or 3)."""
    # Only decoding finds every orientation: a PNG may give its own after the pixels.
    image, is_deep = picture.decode(path)
    if is_deep and 0 < np.asarray(image).max() <= _TWELVE_BITS_OF_SIXTEEN:
        warnings.warn(
            f"{path} is read nearly black. If it holds 10 or 12 bits in 16, scale it to the full "
            "range.",
            stacklevel=2,
        )
    return image.height, image.width, len(image.getbands())


def read_image(path: Path, shape: tuple[int, int, int]) -> np.ndarray:
    """Returns an image upright, opaque and uint8, converted and resized to `shape`."""
    return _fit(picture.decode(path).image, shape)


def fit_pixels(pixels: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """Converts and resizes a uint8 array of height x width x channels to `shape`."""
    return (
        pixels if pixels.shape == shape else _fit(picture.make_opaque(_from_pixels(pixels)), shape)
    )


def encode_png(pixels: np.ndarray) -> bytes:
    """Returns a uint8 array of height x width x channels as a PNG file."""
    file = io.BytesIO()
    _from_pixels(pixels).save(file, "PNG")
    return file.getvalue()


def _visible_files(folder: Path, ancestors: frozenset[Path]) -> list[Path]:
    """Follows linked folders, from which subsets are often made, but no cycle."""
    if folder.resolve() in ancestors:
        return []
    files = []
    for path in folder.iterdir():
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            files += _visible_files(path, ancestors | {folder.resolve()})
        else:
            files.append(path)
    return files


def _from_pixels(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)


def _fit(image: Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
    height, width, channels = shape
    image = image.convert("L" if channels == 1 else "RGB")
    image = image.resize((width, height), Image.Resampling.BILINEAR)
    return np.asarray(image).reshape(shape)
