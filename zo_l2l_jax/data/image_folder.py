"""Reads a user's image files as 8-bit pixels."""

import io
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from zo_l2l_jax.core.errors import InputError

MAX_FILE_PIXELS = 50_000_000
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")


def find_images(folder: Path) -> tuple[list[str], list[str]]:
    """Returns the sorted relative paths of the images, and of the other files.

    Hidden files and folders, such as those that macOS adds, are in neither list.
    """
    images: list[str] = []
    others: list[str] = []
    for path in _visible_files(folder, frozenset()):
        is_image = path.suffix.lower() in _SUFFIXES
        (images if is_image else others).append(path.relative_to(folder).as_posix())
    if not images:
        raise InputError(f"{folder} holds no images ({', '.join(_SUFFIXES)}).")
    return sorted(images), sorted(others)


def read_shape(path: Path) -> tuple[int, int, int]:
    """Returns an image's upright height, width and channels (1 or 3)."""
    with _open(path) as image:
        width, height = image.size
        # A PNG would be decoded whole in search of its orientation.
        if "exif" in image.info and image.getexif().get(0x0112) in (5, 6, 7, 8):
            width, height = height, width
        is_grey = image.mode != "P" and Image.getmodebase(image.mode) == "L"
    return height, width, 1 if is_grey else 3


def read_image(path: Path, shape: tuple[int, int, int]) -> np.ndarray:
    """Returns an image upright, opaque and uint8, converted and resized to `shape`."""
    with _open(path) as file:
        try:
            image = _to_8_bits(ImageOps.exif_transpose(file), path)
        except (OSError, SyntaxError) as error:
            raise InputError(f"{path} is damaged ({error}); remove it.") from error
    return _fit(image, shape)


def fit_pixels(pixels: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """Converts and resizes a uint8 array of height x width x channels to `shape`."""
    return pixels if pixels.shape == shape else _fit(_from_pixels(pixels), shape)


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


def _open(path: Path) -> Image.Image:
    too_large = InputError(
        f"{path} is too large: the limit is {MAX_FILE_PIXELS:,} pixels. Shrink it."
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(path, formats=_FORMATS)
    except Image.DecompressionBombError:
        raise too_large from None
    except OSError as error:
        raise InputError(f"{path} is not a readable image; remove it.") from error
    if image.width * image.height > MAX_FILE_PIXELS:
        image.close()
        raise too_large
    return image


def _to_8_bits(image: Image.Image, path: Path) -> Image.Image:
    if not image.mode.startswith(("I", "F")):
        return image.convert("RGBA") if image.mode == "P" else image
    # Pillow's own conversion would cut these off at 255.
    white = 1 if image.mode == "F" else 65535
    values = np.asarray(image, np.float32)
    if not np.all((values >= 0) & (values <= white)):
        raise InputError(f"{path} has values outside 0..{white}; save it as a PNG.")
    return Image.fromarray(np.round(values * (255 / white)).astype(np.uint8))


def _from_pixels(pixels: np.ndarray) -> Image.Image:
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)


def _fit(image: Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
    height, width, channels = shape
    image = image.convert("L" if channels == 1 else "RGB")
    image = image.resize((width, height), Image.Resampling.BILINEAR)
    return np.asarray(image).reshape(shape)
