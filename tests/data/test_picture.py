"""Pictures are read as a viewer shows them, or refused by name; never wrongly."""

import contextlib
import io
import itertools
import struct
import zlib

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from zo_l2l_jax import InputError
from zo_l2l_jax.data.image_folder import fit_pixels, read_image, read_shape

GREY = (2 * np.arange(128).reshape(8, 16)).astype(np.uint8)
COLOUR = np.stack([GREY, 255 - GREY, GREY // 2], axis=-1)
# What each EXIF orientation shows, from the standard's table.
UPRIGHT = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a, -1),
    7: lambda a: np.rot90(a, 2).swapaxes(0, 1),
    8: np.rot90,
}


def assert_reads(path, expected, atol=0):
    pixels = read_image(path, read_shape(path))
    assert pixels.shape == np.atleast_3d(expected).shape
    np.testing.assert_allclose(pixels.astype(int), np.atleast_3d(expected), atol=atol)


def exif_of(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


@pytest.mark.parametrize("orientation", UPRIGHT)
def test_orientation_is_found_wherever_it_is_stored(tmp_path, orientation):
    exif, xmp = exif_of(orientation), f'<rdf:Description tiff:Orientation="{orientation}"/>'
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", xmp)
    files = {
        "raw.tif": {"exif": exif},
        "packed.tif": {"exif": exif, "compression": "tiff_lzw"},
        "xmp.tif": {"tiffinfo": {700: xmp.encode()}},
        "exif.png": {"exif": exif},
        "xmp.png": {"pnginfo": text},
        "xmp.jpg": {"xmp": xmp.encode(), "quality": 100, "subsampling": 0},
    }
    for pixels, (name, options) in itertools.product([GREY, COLOUR], files.items()):
        Image.fromarray(pixels).save(tmp_path / name, **options)
        assert_reads(tmp_path / name, UPRIGHT[orientation](pixels), atol=3 * name.endswith("jpg"))
    Image.fromarray(COLOUR).save(tmp_path / "xmp.webp", xmp=xmp.encode(), lossless=True)
    assert_reads(tmp_path / "xmp.webp", UPRIGHT[orientation](COLOUR))

    plain, chunk = io.BytesIO(), b"eXIf" + exif.tobytes()[6:]
    Image.fromarray(GREY).save(plain, "PNG")
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    (tmp_path / "late.png").write_bytes(plain.getvalue()[:-12] + chunk + plain.getvalue()[-12:])
    assert_reads(tmp_path / "late.png", UPRIGHT[orientation](GREY))


def write_tiff(path, data, bits, tags):
    tags = {256: 16, 257: 8, 258: bits, 259: 1, 273: 8, 277: 1, 278: 8, 279: len(data)} | tags
    entries = b"".join(struct.pack("<HHII", tag, 3, 1, tags[tag]) for tag in sorted(tags))
    header = b"II*\0" + struct.pack("<I", 8 + len(data))
    path.write_bytes(header + data + struct.pack("<H", len(tags)) + entries + bytes(4))


TWELVE = GREY.astype("<u2") * 16
PACKED = b"".join((int(a) << 12 | int(b)).to_bytes(3, "big") for a, b in TWELVE.reshape(-1, 2))


@pytest.mark.parametrize(
    ("data", "bits", "tags"),
    [
        (PACKED, 12, {262: 1}),
        (TWELVE.tobytes(), 16, {262: 1, 281: 4095}),  # MaxSampleValue.
        (((255 - GREY).astype("<u2") * 257).tobytes(), 16, {262: 0}),  # WhiteIsZero.
        ((1 - GREY / 255).astype("<f4").tobytes(), 32, {262: 0, 339: 3}),
        ((255 - GREY).tobytes(), 8, {262: 0}),
        (GREY.tobytes(), 8, {}),  # Without the tag, libtiff takes zero for black.
    ],
    ids=["12", "12-in-16", "white-16", "white-float", "white-8", "untagged"],
)
def test_a_tiffs_grey_levels_follow_its_tags(tmp_path, data, bits, tags):
    write_tiff(tmp_path / "a.tif", data, bits, tags)
    assert_reads(tmp_path / "a.tif", GREY, atol=1)


def test_no_layout_of_tiff_is_read_wrongly(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    path, num_read = tmp_path / "a.tif", 0
    for dtype, order, compression, kind, tile in itertools.product(
        ["u1", "i1", "u2", "i2", "f4"],
        "<>",
        [None, "zlib"],
        ["minisblack", "miniswhite", "contig", "separate"],
        [None, (16, 16)],
    ):
        is_grey = kind.startswith("min")
        expected = GREY if is_grey else COLOUR
        shares = (255 - expected if kind == "miniswhite" else expected) / 255
        values = shares if dtype == "f4" else np.round(shares * np.iinfo(dtype).max)
        values = np.moveaxis(values, -1, 0) if kind == "separate" else values
        options = {"photometric": kind} if is_grey else {"photometric": "rgb", "planarconfig": kind}
        options |= {"byteorder": order, "compression": compression, "tile": tile}
        tifffile.imwrite(path, values.astype(dtype), **options)
        with contextlib.suppress(InputError):
            assert_reads(path, expected, atol=1)
            num_read += 1
    assert num_read >= 70

    table = np.stack([np.arange(256), 255 - np.arange(256), np.arange(256) // 2]).astype("u2")
    for scale in (1, 257):
        tifffile.imwrite(path, GREY, photometric="palette", colormap=table * scale)
        assert_reads(path, COLOUR)


def test_a_deep_picture_does_not_turn_black_in_silence(tmp_path):
    Image.fromarray(TWELVE).save(tmp_path / "twelve.png")
    with pytest.warns(UserWarning, match=r"twelve\.png is read nearly black"):
        read_shape(tmp_path / "twelve.png")
    Image.fromarray(GREY.astype(np.int32)).save(tmp_path / "eight.tif")
    with pytest.raises(InputError, match=r"eight\.tif.*only 254 of 65535"):
        read_shape(tmp_path / "eight.tif")
    (tmp_path / "declared.pgm").write_bytes(b"P5 16 8 4095\n" + TWELVE.astype(">u2").tobytes())
    assert_reads(tmp_path / "declared.pgm", GREY, atol=1)


@pytest.mark.parametrize(("ink", "expected"), [(0, 255 - GREY), (255, GREY)])
def test_ink_on_a_transparent_background_stays_visible(tmp_path, ink, expected):
    pixels = np.dstack([np.full_like(COLOUR, ink), GREY])
    Image.fromarray(pixels).save(tmp_path / "rgba.png")
    Image.fromarray(pixels[..., 2:]).save(tmp_path / "la.png")
    assert_reads(tmp_path / "rgba.png", np.dstack([expected] * 3))
    assert_reads(tmp_path / "la.png", expected)
    np.testing.assert_array_equal(fit_pixels(pixels, (8, 16, 1))[..., 0], expected)


@pytest.mark.parametrize("name", ["a.gif", "a.png"])
def test_a_palettes_transparent_entry_is_the_background(tmp_path, name):
    indices = np.digitize(GREY, [100, 200]).astype(np.uint8)
    image = Image.fromarray(indices)
    image.putpalette([0, 0, 0, 0, 0, 0, 200, 0, 0])
    image.save(tmp_path / name, transparency=0, optimize=False)
    assert_reads(tmp_path / name, np.array([[255] * 3, [0] * 3, [200, 0, 0]])[indices])


def test_odd_but_whole_pictures_are_read(tmp_path):
    Image.fromarray(COLOUR).save(tmp_path / "exif.png", exif=b"Exif\0\0garbage!!")
    assert_reads(tmp_path / "exif.png", COLOUR)
    Image.fromarray(np.dstack([COLOUR, 0 * GREY])).save(tmp_path / "unused_alpha.png")
    assert_reads(tmp_path / "unused_alpha.png", COLOUR)
    Image.fromarray(GREY).convert("RGB").convert("LAB").save(tmp_path / "lab.tif")
    np.testing.assert_allclose(read_image(tmp_path / "lab.tif", (8, 16, 1))[..., 0], GREY, atol=2)


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "gif", "tif", "webp", "ppm"])
def test_any_damage_is_refused_by_name(tmp_path, suffix):
    path, random = tmp_path / f"damaged.{suffix}", np.random.default_rng(0)
    with pytest.raises(InputError, match="No such file"):
        read_shape(path)
    Image.fromarray(COLOUR).save(path, exif=exif_of(6))
    whole, messages = np.frombuffer(path.read_bytes(), np.uint8), []
    for trial in range(40):
        damaged = whole[: random.integers(len(whole))].copy() if trial % 2 else whole.copy()
        damaged[10:60][random.random(len(damaged[10:60])) < 0.03] = 1
        path.write_bytes(damaged.tobytes())
        try:
            read_shape(path)
        except InputError as error:
            messages.append(str(error))
    assert messages and all(path.name in message for message in messages)
