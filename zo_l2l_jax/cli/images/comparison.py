"""What the page shows of one image: three pictures, or the values that changed most."""

import base64
import io

import numpy as np
from PIL import Image

from zo_l2l_jax.cli.source import Comparison

_LONGEST_SIDE, _TINY_SIDE = 256, 100
_CHANGES_SHOWN = 5


def of_pictures(clean: np.ndarray, found: np.ndarray | None) -> Comparison:
    shown = Comparison(_data_url(clean), is_tiny=max(clean.shape[:2]) < _TINY_SIDE)
    if found is None:
        return shown
    change = found.astype(np.float32) - clean
    gain = 127 / max(float(abs(change).max()), 1)
    perturbation = _data_url(np.round(128 + gain * change).astype(np.uint8))
    return shown._replace(perturbation=perturbation, result=_data_url(found), gain=gain)


def of_arrays(clean: np.ndarray, found: np.ndarray) -> Comparison:
    sizes = abs(found.astype(float) - clean).ravel()
    largest = [i for i in np.argsort(-sizes, kind="stable")[:_CHANGES_SHOWN] if sizes[i]]
    places = [np.unravel_index(i, clean.shape) for i in largest]
    changes = [(", ".join(map(str, at)), f"{clean[at]:.6g}", f"{found[at]:.6g}") for at in places]
    return Comparison(num_changed=int(np.count_nonzero(sizes)), changes=changes)


def _data_url(pixels: np.ndarray) -> str:
    """Lossless, unless a JPEG is far smaller. The exact result is in its own file."""
    picture = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    png, jpeg = io.BytesIO(), io.BytesIO()
    picture.save(png, "PNG")
    picture.save(jpeg, "JPEG", quality=90, subsampling=0)
    kind, file = ("png", png) if png.tell() < max(2 * jpeg.tell(), 20_000) else ("jpeg", jpeg)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
