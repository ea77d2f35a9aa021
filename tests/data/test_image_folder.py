import numpy as np
import pytest
from PIL import Image

from zo_l2l_jax import InputError
from zo_l2l_jax.data import image_folder

GREY = np.arange(0, 240, 10, dtype=np.uint8).reshape(4, 6)
COLOUR = np.stack([GREY, 255 - GREY, GREY // 2], axis=-1)


@pytest.mark.parametrize(
    ("name", "image", "expected"),
    [
        ("grey.png", Image.fromarray(GREY), GREY[..., None]),
        ("grey-alpha.png", Image.fromarray(GREY).convert("LA"), GREY[..., None]),
        ("bits.png", Image.fromarray(GREY > 99), 255 * (GREY > 99)[..., None]),
        ("deep.png", Image.fromarray(GREY.astype(np.uint16) * 257), GREY[..., None]),
        ("deep.tif", Image.fromarray(GREY.astype(np.uint16) * 257), GREY[..., None]),
        ("float.tif", Image.fromarray(GREY / np.float32(255)), GREY[..., None]),
        ("rgba.png", Image.fromarray(np.dstack([COLOUR, GREY])), COLOUR),
        ("palette.png", Image.fromarray(COLOUR).quantize(24), COLOUR),
        ("cmyk.tif", Image.fromarray(COLOUR).convert("CMYK"), COLOUR),
    ],
)
def test_every_mode_is_read_as_8_bit_pixels(tmp_path, name, image, expected):
    image.save(tmp_path / name)
    shape = image_folder.read_shape(tmp_path / name)
    assert shape == expected.shape
    np.testing.assert_array_equal(image_folder.read_image(tmp_path / name, shape), expected)


def test_phone_jpeg_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(GREY).save(tmp_path / "a.JPG", quality=100, exif=exif)
    assert image_folder.read_shape(tmp_path / "a.JPG") == (6, 4, 1)
    pixels = image_folder.read_image(tmp_path / "a.JPG", (6, 4, 3))
    np.testing.assert_allclose(pixels, np.dstack([np.rot90(GREY, -1)] * 3), atol=2)


def test_images_are_found_among_stray_files_and_links(tmp_path):
    names = ["a/1.PNG", "a/._1.PNG", "b.JpEg", "Thumbs.db", ".git/c.png", "__MACOSX/d.png"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "linked").symlink_to(tmp_path / "a")
    (tmp_path / "a/cycle").symlink_to(tmp_path)
    assert image_folder.find_images(tmp_path) == (
        ["a/1.PNG", "b.JpEg", "linked/1.PNG"],
        ["Thumbs.db"],
    )


def test_huge_image_is_refused_from_its_header(tmp_path):
    for side in (8000, 30000):  # Pillow has a limit of its own, between these.
        (tmp_path / "huge.pgm").write_bytes(f"P5 {side} {side} 255 ".encode())
        with pytest.raises(InputError, match="limit is 50,000,000 pixels"):
            image_folder.read_shape(tmp_path / "huge.pgm")


@pytest.mark.parametrize("length", [0, 45])
def test_truncated_image_is_named(tmp_path, length):
    (tmp_path / "cut.png").write_bytes(image_folder.encode_png(COLOUR)[:length])
    with pytest.raises(InputError, match=r"cut\.png"):
        image_folder.read_image(tmp_path / "cut.png", (4, 6, 3))
