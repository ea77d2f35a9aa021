"""What the user's files hold: named inputs in the model's size, and their labels."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.cli.images.labels import read_labels
from zo_l2l_jax.cli.images.preparation import choose_preparation
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import image_folder
from zo_l2l_jax.data.npz import read_npz
from zo_l2l_jax.inputs.classes import check_class_exists
from zo_l2l_jax.inputs.domain import infer_domain, looks_channels_first
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.onnx import OnnxModel


@dataclasses.dataclass
class Inputs:
    """The things to attack, read one at a time.

    Attributes:
      names: paths inside the folder, or positions in the archive.
      read: returns the input at a position.
      notes: what was assumed, for the user to check.
      are_pictures: whether the inputs are 8-bit pictures, channels last. Otherwise they are arrays
        of some other kind, which the model gets as they are.
      preprocess: takes a batch to the model's form, if that is another.
      labels: class indices, or None for the model's own predictions.
      class_names: in the order of the scores, or empty.
    """

    names: list[str]
    read: Callable[[int], np.ndarray]
    notes: list[str]
    are_pictures: bool = True
    preprocess: Callable[[np.ndarray], np.ndarray] | None = None
    labels: np.ndarray | None = None
    class_names: Sequence[str] = ()


def load_inputs(config: ConfigDict, model: Adapter) -> Inputs:
    """Checks all that can be checked before the first query."""
    path = Path(config.images)
    if isinstance(model, OnnxModel) and model.has_text_classes and model.choice.name is None:
        raise InputError("This model names its classes by strings. Use --table, or zo.attack.")
    if path.is_dir():
        inputs, stored_labels = _from_folder(path, config, model), None
    elif path.suffix.lower() == ".npz":
        arrays, stored_labels = read_npz(path)
        inputs = _from_arrays(arrays, config, model)
    else:
        raise InputError(
            f"--images is {path}, which is neither a folder nor an .npz file. For a CSV file, set "
            "--table."
        )
    inputs.labels, inputs.class_names, source = read_labels(
        config, model, inputs.names, stored_labels
    )
    if inputs.labels is not None and model.num_classes:
        # A model that states its decision may count its classes from 1.
        first = min(inputs.labels.min(), 1) if model.choice.decision else 0
        if inputs.labels.max() - first >= model.num_classes:
            check_class_exists(inputs.labels.max(), model.num_classes, "--labels")
    inputs.notes.append(f"Labels: {source}.")
    if len(model.choice.names) > 1:
        names = ", ".join(map(repr, model.choice.names))
        inputs.notes.append(f"Scores: the output {model.choice.name!r}, of {names} (--output).")
    return inputs


def _from_folder(folder: Path, config: ConfigDict, model: Adapter) -> Inputs:
    names, others = image_folder.find_images(folder)
    shapes = {name: image_folder.read_shape(folder / name) for name in names}
    preparation = choose_preparation(shapes, config, model)
    notes = [preparation.note]
    if others:
        notes.append(f"Passed over {len(others)} other file(s), such as {others[0]}.")

    def read(position: int) -> np.ndarray:
        shape = preparation.shape or shapes[names[position]]
        return preparation.resize(image_folder.read_image(folder / names[position], shape))

    return Inputs(names, read, notes, preprocess=preparation.preprocess)


def _from_arrays(arrays: np.ndarray, config: ConfigDict, model: Adapter) -> Inputs:
    names = [f"{i:0{len(str(len(arrays) - 1))}}" for i in range(len(arrays))]
    pictures = None if config.bounds else _as_pictures(arrays)
    if pictures is None:
        if model.fit_picture:
            raise InputError(
                f"This model takes pictures in 0..1 or 0..255. Give {config.images} such, and "
                "leave out --bounds."
            )
        if config.pixel_max or config.mean or config.std or config.size:
            raise InputError(
                "These arrays go to the model as they are, since they are no pictures or have "
                "--bounds. Leave out --pixel_max, --mean, --std and --size."
            )
        infer_domain(arrays, config.bounds, None)
        notes = ["The model gets the arrays as they are."]
        return Inputs(names, arrays.__getitem__, notes, are_pictures=False)
    preparation = choose_preparation({config.images: pictures.shape[1:]}, config, model)
    notes = [preparation.note]
    if arrays.dtype.kind == "f":
        notes.append("The images were rounded to 8 bits, as a PNG holds them.")

    def read(position: int) -> np.ndarray:
        shape = preparation.shape or (pictures.shape[1], pictures.shape[2], 3)
        return preparation.resize(image_folder.fit_pixels(pictures[position], shape))

    return Inputs(names, read, notes, preprocess=preparation.preprocess)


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
