"""A hub model as a model under attack."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models import pytorch
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.hub.loader import is_hub_name, load_hub_model
from zo_l2l_jax.models.tasks import declared_task

_CHANNELS = (1, 3, 4)
_SLACK = 1e-3  # Resizing leaves floats this far outside 0..1.


def is_hub_model(model: object) -> bool:
    """Whether it is a name, or a model that `load_hub_model` returned."""
    loaded = sys.modules.get("zo_l2l_jax.models.hub.classifier")
    return is_hub_name(model) or (loaded is not None and isinstance(model, loaded.HubClassifier))


class HubModel(Adapter):
    """Takes uint8 or 0..1 pixels of the model's size, with the channels first or last."""

    can_compile = False
    has_gradients = True
    dtype = np.dtype(np.uint8)

    def __init__(self, model: Any, output: str | int | None = None) -> None:
        self._module = module = load_hub_model(model) if is_hub_name(model) else model
        super().__init__(self._run, output)
        self.shape, self.files, self.fit_picture = module.shape, module.files, module.fit
        self.class_names, self.class_ids = module.class_names, module.class_ids
        self.num_classes, self.task = max(module.num_classes, 2), declared_task(module.network)
        folder = module.files[0].parent  # The hub's cache names it after the commit.
        self.revision = folder.name if folder.parent.name == "snapshots" else None

    def fit_images(self, images: Any) -> Any:
        """Resizes and crops pictures of another size. They keep their dtype and layout."""
        if isinstance(images, list | tuple):
            fitted = [self._fit_one(picture) for picture in images]
            example = next(iter(images), None)
        else:
            array, example = _as_array(images), images
            if array.ndim not in (3, 4) or not len(array):
                return images
            is_one = array.ndim == 3 and (array.shape[2] in _CHANNELS or array.shape[0] == 3)
            if self._has_own_size(array.shape[not is_one :]):
                return images
            fitted = self._fit_one(images) if is_one else list(map(self._fit_one, array))
        if pytorch.is_tensor(example):
            return pytorch.to_tensor(np.array(fitted), like=example)
        return fitted

    def vjp(self, batch: Any) -> tuple[Any, Callable[[np.ndarray], Any]]:
        """The batch is in 0..1, and may have another size than the model's."""
        return pytorch.vjp(self._module, pytorch.to_tensor(batch, like=self._module.matrix))

    def _fit_one(self, picture: Any) -> Any:
        pixels = _as_array(picture)
        if self._has_own_size(pixels.shape):
            return pixels
        is_first = pixels.ndim == 3 and pixels.shape[2] not in _CHANNELS
        last = pixels.transpose(1, 2, 0) if is_first else np.atleast_3d(pixels)
        if pixels.ndim not in (2, 3) or last.shape[2] not in _CHANNELS:
            raise InputError(f"The model takes pictures, but an image has shape {pixels.shape}.")
        white = _check_range(pixels)
        fitted = self._module.fit(np.round(last * np.float32(255 / white)).astype(np.uint8))
        fitted = (fitted if white == 255 else fitted / 255).astype(pixels.dtype)
        return fitted.transpose(2, 0, 1) if is_first else fitted

    def _has_own_size(self, shape: tuple[int, ...]) -> bool:
        height, width, channels = self.shape
        return shape in ((height, width, channels), (channels, height, width))

    def _run(self, batch: Any) -> np.ndarray:
        import torch

        pixels = pytorch.to_numpy(batch)
        if not self._has_own_size(pixels.shape[1:]):
            raise InputError(
                f"The model takes a batch of pictures of shape {self.shape}, but got one of "
                f"{pixels.shape[1:]}. Add a batch axis, or leave out preprocess= and bounds=, "
                "which turn off the resizing."
            )
        dtype = np.uint8 if _check_range(pixels) == 255 else np.float32
        with torch.no_grad():
            return pytorch.to_numpy(
                self._module(torch.from_numpy(np.array(pixels, dtype, order="C")))
            )


def _as_array(picture: Any) -> np.ndarray:
    is_pillows = hasattr(picture, "getbands")
    return np.asarray(picture.convert("RGB")) if is_pillows else pytorch.to_numpy(picture)


def _check_range(pixels: np.ndarray) -> int:
    """Returns the value of white."""
    white = 255 if pixels.dtype.kind in "iu" else 1
    least, greatest = float(pixels.min()), float(pixels.max())
    if not -_SLACK < least <= greatest < white + _SLACK:
        raise InputError(
            "A hub model takes uint8 pixels or floats in 0..1, and normalises them itself. These "
            f"are {pixels.dtype} from {least:g} to {greatest:g}: convert them."
        )
    return white
