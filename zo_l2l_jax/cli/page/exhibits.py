"""What the page shows of one image: three pictures, or the values that changed most."""

import base64
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from zo_l2l_jax.cli.inputs import Inputs
from zo_l2l_jax.cli.records import Record
from zo_l2l_jax.data.image_folder import read_image

_LONGEST_SIDE = 256
_CHANGES_SHOWN = 5


class Exhibit(NamedTuple):
    """Pictures are data URLs, and empty where there is nothing to show.

    Attributes:
      gain: how much the perturbation is magnified around mid-grey.
      is_tiny: whether the pictures are better shown as sharp squares.
      changes: for arrays that are no pictures, rows of a position, its old and its new value.
    """

    record: Record
    original: str = ""
    perturbation: str = ""
    result: str = ""
    gain: float = 1.0
    is_tiny: bool = False
    num_changed: int = 0
    changes: tuple[tuple[str, float, float], ...] = ()


def exhibit(record: Record, inputs: Inputs, position: int, folder: Path) -> Exhibit:
    clean, path = inputs.read(position), folder / record.adversarial_file
    if not inputs.are_pictures:
        return _of_arrays(record, clean, np.load(path)) if path.is_file() else Exhibit(record)
    shown = Exhibit(record, _data_url(clean), is_tiny=max(clean.shape[:2]) < 100)
    if not path.is_file():
        return shown
    found = read_image(path, clean.shape)
    change = found.astype(np.float32) - clean
    gain = 127 / max(float(abs(change).max()), 1)
    perturbation = _data_url(np.round(128 + gain * change).astype(np.uint8))
    return shown._replace(perturbation=perturbation, result=_data_url(found), gain=gain)


def _of_arrays(record: Record, clean: np.ndarray, found: np.ndarray) -> Exhibit:
    sizes = abs(found.astype(float) - clean).ravel()
    largest = [i for i in np.argsort(-sizes, kind="stable")[:_CHANGES_SHOWN] if sizes[i]]
    places = [", ".join(map(str, np.unravel_index(i, clean.shape))) for i in largest]
    changes = zip(
        places, clean.ravel()[largest].tolist(), found.ravel()[largest].tolist(), strict=True
    )
    return Exhibit(record, num_changed=int(np.count_nonzero(sizes)), changes=tuple(changes))


def _data_url(pixels: np.ndarray) -> str:
    """Lossless, unless a JPEG is far smaller. The exact result is in its own file."""
    picture = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    png, jpeg = io.BytesIO(), io.BytesIO()
    picture.save(png, "PNG")
    picture.save(jpeg, "JPEG", quality=90, subsampling=0)
    kind, file = ("png", png) if png.tell() < max(2 * jpeg.tell(), 20_000) else ("jpeg", jpeg)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
