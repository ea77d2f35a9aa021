"""How the user's pictures are brought to the size and the range that the model takes."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.domain import check_image_size
from zo_l2l_jax.models.adapter import Adapter

Shape = tuple[int, int, int]
_PREPARING_FLAGS = ("size", "pixel_max", "mean", "std", "layout")


class Preparation(NamedTuple):
    """The way from a file to the model.

    Attributes:
      shape: the shape to read every picture in, or None to read each in its own.
      resize: takes a picture as read to the 8-bit pixels that are attacked.
      preprocess: takes a batch of those to the model's form, if that is another.
      note: a line that says so.
    """

    shape: Shape | None
    resize: Callable[[np.ndarray], np.ndarray]
    preprocess: Callable[[np.ndarray], np.ndarray] | None
    note: str


def choose_preparation(shapes: dict[str, Shape], config: ConfigDict, model: Adapter) -> Preparation:
    """Follows the model's own config if it has one, and else the flags."""
    if model.fit_picture is None:
        return _from_flags(shapes, config, model)
    if given := [name for name in _PREPARING_FLAGS if config[name]]:
        raise InputError(
            f"This model's config says how to prepare pictures. Leave out --{given[0]}."
        )
    size = "x".join(map(str, model.shape))
    note = f"Pictures are resized to {size} and normalised as the model's config says."
    return Preparation(None, model.fit_picture, None, note)


def _from_flags(shapes: dict[str, Shape], config: ConfigDict, model: Adapter) -> Preparation:
    layout = config.layout or _declared_layout(model)
    shape = _picture_shape(shapes, config.size, model, layout)
    usual_max = 1 if model.dtype.kind == "f" else 255
    pixel_max = usual_max if config.pixel_max is None else config.pixel_max
    offset = config.mean or [128 if model.dtype == np.int8 else 0]  # As quantizers centre pixels.
    mean, std = np.array(offset, np.float32), np.array(config.std or [1], np.float32)
    if {mean.size, std.size} - {1, shape[2]} or not (pixel_max > 0 and np.all(std > 0)):
        raise InputError(
            f"--mean and --std take one number, or one for each of the {shape[2]} channel(s); "
            "--std and --pixel_max must be above 0."
        )

    def preprocess(pictures: np.ndarray) -> np.ndarray:
        batch = (pictures / np.float32(255 / pixel_max) - mean) / std
        return batch.transpose(0, 3, 1, 2) if layout == "NCHW" else batch

    scaling = f"0..{pixel_max:g} (--pixel_max)"
    if mean.any() or config.std:
        scaling += f", less {mean} and divided by {std}"
    note = f"The model gets {'x'.join(map(str, shape))} pictures as {layout}, in {scaling}."
    return Preparation(shape, np.asarray, preprocess, note)


def _declared_layout(model: Adapter) -> str:
    if len(model.shape) != 3:
        return model.layout
    first, last = (size in (1, 3) for size in model.shape[::2])
    if first == last:
        raise InputError(
            f"The model's input {model.shape} does not show which axis holds 1 or 3 colour "
            "channels. Set --layout to NCHW or NHWC."
        )
    return "NCHW" if first else "NHWC"


def _picture_shape(
    shapes: dict[str, Shape], size: str | None, model: Adapter, layout: str
) -> Shape:
    """Takes what the model leaves open from --size, or else from the pictures."""
    declared: tuple[int | None, ...] = (None, None, None)
    if len(model.shape) == 2:
        declared = (*model.shape, 1)
    elif len(model.shape) == 3:
        declared = (*model.shape[1:], model.shape[0]) if layout == "NCHW" else model.shape
    height, width = _parse_size(size) if size else next(iter(shapes.values()))[:2]
    channels = 1 if all(shape[2] == 1 for shape in shapes.values()) else 3
    shape = (declared[0] or height, declared[1] or width, declared[2] or channels)
    check_image_size(shape)

    wanted = f"{shape[0]}x{shape[1]}"
    if shape[2] not in (1, 3):
        raise InputError(
            f"As {layout} the model takes {shape[2]} channels, but pictures have 1 or 3. Check "
            "--layout, or give an .npz and --bounds."
        )
    if size and (height, width) != shape[:2]:
        raise InputError(f"--size is {size}, but the model takes {wanted}. Set --size={wanted}.")
    for name, own in shapes.items():
        if not size and own[:2] != shape[:2]:
            raise InputError(
                f"{name} is {own[0]}x{own[1]}, not {wanted}. Set --size={wanted} to resize it."
            )
    return shape


def _parse_size(size: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d*)(?:[xX,]([1-9]\d*))?", size)
    if not match:
        raise InputError(f"--size is '{size}'. Give the height and the width, like 224x224.")
    return int(match[1]), int(match[2] or match[1])
