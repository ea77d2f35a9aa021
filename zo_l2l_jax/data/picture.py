"""Decodes a picture file into what a viewer shows: upright, opaque, and 8-bit grey or RGB."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import tiff

MAX_FILE_PIXELS = 50_000_000
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_MIN_BACKGROUND_SHARE = 0.1
_NEARLY_WHITE = 230


class Picture(NamedTuple):
    """An image of mode L or RGB, and whether its file has more than 8 bits a value."""

    image: Image.Image
    is_deep: bool


def decode(path: Path) -> Picture:
    """Reads a file's first picture, or raises an `InputError` that names the file."""
    try:
        # Given a path, Pillow maps a turned TIFF into memory with its sides swapped.
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of metadata, and of sizes that are checked here.
            return _decode(Image.open(file, formats=_FORMATS))
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} is too large: the limit is {MAX_FILE_PIXELS:,} pixels. Shrink it."
        ) from None
    except Exception as error:  # Pillow's decoders raise almost any type.
        is_unknown = isinstance(error, Image.UnidentifiedImageError)
        cause = "its format is unknown" if is_unknown else getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is not a readable image ({cause}). Save it as an 8-bit PNG, or remove it."
        ) from error


def make_opaque(image: Image.Image) -> Image.Image:
    """Converts to L or RGB, and fills in a transparent background.

    Other transparency is dropped, as training pipelines drop it.
    """
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    if not image.has_transparency_data:
        return image.convert(mode)
    image = (image.convert("LA") if image.mode == "La" else image).convert("RGBA")
    colours, alpha = image.convert(mode), np.asarray(image.getchannel("A"))
    has_background = np.mean(alpha == 0) >= _MIN_BACKGROUND_SHARE
    is_one_colour = colours.getcolors(1) is not None
    if np.ptp(alpha) == 0 or not (has_background or is_one_colour):
        return colours
    is_light_ink = np.average(np.asarray(image.convert("L")) > _NEARLY_WHITE, weights=alpha) > 1 / 3
    paper = Image.new(mode, image.size, "black" if is_light_ink else "white")
    return Image.composite(colours, paper, image.getchannel("A"))


def _decode(file: Any) -> Picture:
    if file.width * file.height > MAX_FILE_PIXELS:
        raise Image.DecompressionBombError
    is_deep = file.mode.startswith("I") or any(";16" in str(tile[3]) for tile in file.tile)
    if file.format == "TIFF":
        image, white, is_negative = tiff.load(file)
    else:
        file.load()
        image, white, is_negative = _upright(file), None, False
    if white or image.mode.startswith(("I", "F")):
        image = _to_8_bits(image, white or (1 if image.mode == "F" else 65535))
    image = make_opaque(image)
    return Picture(image.point(lambda value: 255 - value) if is_negative else image, is_deep)


def _upright(image: Image.Image) -> Image.Image:
    """Unlike `ImageOps.exif_transpose`, this does not fail on metadata that it cannot rewrite."""
    try:
        turn = _TO_UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers, too, show a picture whose metadata is damaged.
        return image
    return image if turn is None else image.transpose(turn)


def _to_8_bits(image: Image.Image, white: float) -> Image.Image:
    """Pillow's own conversion would cut values off at 255."""
    values = np.asarray(image, np.float32)
    if not np.all((values >= 0) & (values <= white)):
        raise ValueError(f"it has values outside 0..{white}")
    pixels = np.round(values * (255 / white)).astype(np.uint8)
    if pixels.max() <= 1 and np.ptp(values) > 0:
        raise ValueError(f"its values reach only {values.max():g} of {white}, so it would be black")
    return Image.fromarray(pixels)
