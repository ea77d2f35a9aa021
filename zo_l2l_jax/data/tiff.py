"""What a TIFF's tags say about its values, where Pillow overlooks them."""

from typing import Any, NamedTuple

from PIL import Image
from PIL.ExifTags import Base as Tag

_WHITE_IS_ZERO, _YCBCR = 0, 6
_UNCOMPRESSED, _IN_PLANES, _PREMULTIPLIED = 1, 2, 1
_SIGNED, _FLOAT = 2, 3


class Values(NamedTuple):
    """An upright image, its greatest value if not the usual one, and whether that is black."""

    image: Image.Image
    white: int | None
    is_negative: bool


def load(file: Any) -> Values:
    """Loads an opened TIFF, which Pillow turns upright. Refuses one that it would misread."""
    tags = dict(file.tag_v2)
    bits, number_format = tags.get(Tag.BitsPerSample, (1,))[0], tags.get(Tag.SampleFormat, (1,))[0]
    if layout := _misread_layout(file, tags, bits, number_format):
        raise ValueError(f"it is a TIFF with {layout}")
    file.load()

    if file.mode in ("P", "PA") and max(tags[Tag.ColorMap]) < 256:
        # Old writers store 8-bit colours in the 16-bit table.
        file.putpalette(bytes(tags[Tag.ColorMap]), "RGB;L")
    white = None
    if file.mode.startswith("I") or number_format == _SIGNED:
        # Programs write 32-bit integers for any range, so these are read as 16-bit ones.
        white = 65535 if bits == 32 else 2 ** (bits - (number_format == _SIGNED)) - 1
        declared = tags.get(Tag.MaxSampleValue, (0,))[0]
        white = declared if 255 <= declared < white else white

    # Pillow inverts WhiteIsZero up to 8 bits only, and then also if the tag is missing.
    photometric = tags.get(Tag.PhotometricInterpretation)
    is_negative = photometric == _WHITE_IS_ZERO if bits > 8 else photometric is None and bits > 1
    return Values(file, white, is_negative)


def _misread_layout(file: Any, tags: dict[int, Any], bits: int, number_format: int) -> str | None:
    photometric = tags.get(Tag.PhotometricInterpretation, _WHITE_IS_ZERO)
    if tags.get(Tag.Compression, _UNCOMPRESSED) != _UNCOMPRESSED:
        is_swapped = bits > 8 and number_format in (_SIGNED, _FLOAT) and file.tag_v2.prefix == b"MM"
        return "compressed big-endian signed values" if is_swapped else None
    if photometric == _YCBCR and file.mode != "L" and tags.get(Tag.YCbCrSubSampling) != (1, 1):
        return "uncompressed subsampled colours"
    is_plain = bits == 8 and photometric != _WHITE_IS_ZERO
    if tags.get(Tag.PlanarConfiguration) == _IN_PLANES and (
        not is_plain or _PREMULTIPLIED in tags.get(Tag.ExtraSamples, ())
    ):
        return f"uncompressed planes of {bits}-bit values"
    return None
