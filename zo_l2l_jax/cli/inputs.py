"""What the user's files hold: named inputs in the model's size, and their labels."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.attacks.domain import check_image_size, infer_domain, looks_channels_first
from zo_l2l_jax.attacks.labels import as_class_indices, check_class_exists
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import class_names, image_folder
from zo_l2l_jax.data.label_csv import read_label_csv
from zo_l2l_jax.data.npz import read_npz
from zo_l2l_jax.models.onnx import OnnxModel

Shape = tuple[int, int, int]


@dataclasses.dataclass
class Inputs:
    """The things to attack, read one at a time.

    Attributes:
      names: paths inside the folder, or positions in the archive.
      read: returns the input at a position.
      preprocess: takes 8-bit pictures to the model's form. Without it the inputs are arrays of
        some other kind, which the model gets as they are.
      notes: what was assumed, for the user to check.
      labels: class indices, or None for the model's own predictions.
    """

    names: list[str]
    read: Callable[[int], np.ndarray]
    preprocess: Callable[[np.ndarray], np.ndarray] | None
    notes: list[str]
    labels: np.ndarray | None = None


def load_inputs(config: ConfigDict, model: OnnxModel) -> Inputs:
    """Checks all that can be checked before the first query."""
    path = Path(config.images)
    if path.is_dir():
        inputs, stored_labels = _from_folder(path, config, model), None
    elif path.suffix.lower() == ".npz":
        arrays, stored_labels = read_npz(path)
        inputs = _from_arrays(arrays, config, model)
    else:
        raise InputError(f"--images is {path}, which is neither a folder nor an .npz file.")
    inputs.labels, source = _read_labels(config, model, inputs.names, stored_labels)
    if inputs.labels is not None and model.num_classes:
        check_class_exists(inputs.labels.max(), model.num_classes, "--labels")
    inputs.notes.append(f"Labels: {source}.")
    return inputs


def _from_folder(folder: Path, config: ConfigDict, model: OnnxModel) -> Inputs:
    names, others = image_folder.find_images(folder)
    shapes = {name: image_folder.read_shape(folder / name) for name in names}
    shape, preprocess, note = _fit_to_model(shapes, config, model)
    notes = [note]
    if others:
        notes.append(f"Passed over {len(others)} other file(s), such as {others[0]}.")
    return Inputs(
        names, lambda i: image_folder.read_image(folder / names[i], shape), preprocess, notes
    )


def _from_arrays(arrays: np.ndarray, config: ConfigDict, model: OnnxModel) -> Inputs:
    names = [f"{i:0{len(str(len(arrays) - 1))}}" for i in range(len(arrays))]
    pictures = None if config.bounds else _as_pictures(arrays)
    if pictures is None:
        if config.pixel_max or config.mean or config.std or config.size:
            raise InputError(
                "These arrays go to the model as they are, since they are no pictures or have "
                "--bounds. Leave out --pixel_max, --mean, --std and --size."
            )
        infer_domain(arrays, config.bounds, None)
        return Inputs(names, arrays.__getitem__, None, ["The model gets the arrays as they are."])
    shape, preprocess, note = _fit_to_model({config.images: pictures.shape[1:]}, config, model)
    notes = [note]
    if arrays.dtype.kind == "f":
        notes.append("The images were rounded to 8 bits, as a PNG holds them.")
    return Inputs(names, lambda i: image_folder.fit_pixels(pictures[i], shape), preprocess, notes)


def _as_pictures(arrays: np.ndarray) -> np.ndarray | None:
    """The arrays as uint8 NHWC, if they have the axes and the range of pictures."""
    if arrays.ndim == 3:
        arrays = arrays[..., None]
    elif arrays.ndim == 4 and looks_channels_first(arrays.shape[1:]):
        arrays = arrays.transpose(0, 2, 3, 1)
    if arrays.ndim != 4 or arrays.shape[-1] not in (1, 3, 4):
        return None
    if arrays.dtype == np.uint8:
        return arrays
    least, greatest = float(arrays.min()), float(arrays.max())
    if least > -1e-3 and greatest < 1.001 and arrays.dtype.kind == "f":
        return np.round(arrays * np.float32(255)).astype(np.uint8)
    if least > -1e-3 and greatest < 255.1 and greatest > 8:  # Less looks like normalised data.
        return np.round(arrays).astype(np.uint8)
    return None


def _fit_to_model(
    shapes: dict[str, Shape], config: ConfigDict, model: OnnxModel
) -> tuple[Shape, Callable[[np.ndarray], np.ndarray], str]:
    """Returns the shape to read pictures in, their way to the model, and a line that says so."""
    layout = config.layout or _declared_layout(model)
    shape = _picture_shape(shapes, config.size, model, layout)
    pixel_max = config.pixel_max or (1 if model.dtype.kind == "f" else 255)
    mean, std = np.array(config.mean or [0], np.float32), np.array(config.std or [1], np.float32)
    if {mean.size, std.size} - {1, shape[2]} or not (pixel_max > 0 and np.all(std > 0)):
        raise InputError(
            f"--mean and --std take one number, or one for each of the {shape[2]} channel(s); "
            "--std and --pixel_max must be above 0."
        )

    def preprocess(pictures: np.ndarray) -> np.ndarray:
        batch = (pictures / np.float32(255 / pixel_max) - mean) / std
        return batch.transpose(0, 3, 1, 2) if layout == "NCHW" else batch

    scaling = f"0..{pixel_max:g} (--pixel_max)"
    if config.mean or config.std:
        scaling += f", less {mean} and divided by {std}"
    note = f"The model gets {'x'.join(map(str, shape))} pictures as {layout}, in {scaling}."
    return shape, preprocess, note


def _declared_layout(model: OnnxModel) -> str:
    if len(model.shape) != 3:
        return "NHWC"
    first, last = (size in (1, 3) for size in model.shape[::2])
    if first == last:
        raise InputError(
            f"The model's input {model.shape} does not show which axis holds 1 or 3 colour "
            "channels. Set --layout to NCHW or NHWC."
        )
    return "NCHW" if first else "NHWC"


def _picture_shape(
    shapes: dict[str, Shape], size: str | None, model: OnnxModel, layout: str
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


def _read_labels(
    config: ConfigDict, model: OnnxModel, names: list[str], stored: np.ndarray | None
) -> tuple[np.ndarray | None, str]:
    """Returns the labels and where they come from."""
    classes = class_names.read_class_names(Path(config.classes)) if config.classes else []
    if classes and model.num_classes not in (None, len(classes)):
        raise InputError(
            f"{config.classes} has {len(classes)} lines, but the model has {model.num_classes} "
            "classes. Give one name a line, with no heading."
        )
    if config.labels not in (None, "model"):
        texts = read_label_csv(Path(config.labels), names)
        return class_names.to_class_indices(texts, classes), config.labels
    if config.labels is None and stored is not None:
        if stored.dtype.kind in "SU" and stored.shape == (len(names),):
            stored = class_names.to_class_indices(stored.astype(str).tolist(), classes)
        return as_class_indices(stored, len(names), "labels"), config.images
    if config.labels == "model" or not any("/" in name for name in names):
        return None, "the model's own predictions (--labels gives others)"

    if loose := [name for name in names if "/" not in name]:
        raise InputError(
            f"{loose[0]} is in no class's subfolder. Move it, or set --labels to a CSV file or to "
            "'model'."
        )
    folders = [name.partition("/")[0] for name in names]
    source = "the subfolders' names"
    if not (classes or class_names.are_indices(folders)) and len(set(folders)) == model.num_classes:
        classes = sorted(set(folders))
        source += " in sorted order (--classes gives another)"
    return class_names.to_class_indices(folders, classes), source
