"""The user's images and labels, as arrays, and the way back."""

import sys
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.model import holds_jax_arrays
from zo_l2l_jax.models.pytorch import is_tensor, to_numpy, to_tensor

_IMAGE_KEYS = ("image", "images", "img", "pixel_values", "x")
_LABEL_KEYS = ("label", "labels", "target", "y")


def as_array(values: Any, name: str) -> np.ndarray:
    try:
        return to_numpy(values)
    except ValueError as error:
        raise InputError(f"The {name} differ in shape. Attack each shape on its own.") from error


def is_one_image(images: np.ndarray, labels: np.ndarray | None) -> bool:
    """Whether the batch axis is missing. With one label, 1 x n and four axes are batches."""
    is_batch = images.ndim >= 4 or (images.ndim == 2 and len(images) == 1)
    return labels is not None and labels.ndim == 0 and not is_batch


def in_container_of(example: Any, images: np.ndarray) -> Any:
    if is_tensor(example):
        return to_tensor(images, like=example)
    return jnp.asarray(images) if holds_jax_arrays(example) else images


def unpack_dataset(images: Any, labels: Any) -> tuple[Any, Any]:
    """Reads a PyTorch `Dataset` or `DataLoader` whole. Given labels replace its own."""
    data = sys.modules.get("torch.utils.data")
    if data is None or not isinstance(images, data.Dataset | data.DataLoader):
        return images, labels
    is_batched = isinstance(images, data.DataLoader) and images.batch_sampler is not None
    if isinstance(images, data.DataLoader) and labels is not None:
        sampler = getattr(images.batch_sampler, "sampler", images.sampler)
        if not isinstance(images.dataset, data.IterableDataset) and "Random" in repr(type(sampler)):
            raise InputError("This DataLoader shuffles, so labels cannot match it. Leave them out.")
    is_indexed = isinstance(images, data.Dataset) and not isinstance(images, data.IterableDataset)
    items = map(images.__getitem__, range(len(images))) if is_indexed else images
    pairs = list(map(_image_and_label, items))
    if not pairs:
        raise InputError(f"The {type(images).__name__} is empty. Give at least one image.")
    pictures, own_labels = zip(*pairs, strict=True)

    def join(parts: tuple[Any, ...], name: str) -> np.ndarray:
        arrays = [as_array(part, name) for part in parts]
        return as_array([row for array in arrays for row in array] if is_batched else arrays, name)

    if labels is None and own_labels[0] is not None:
        labels = join(own_labels, "labels")
    return in_container_of(pictures[0], join(pictures, "images")), labels


def _image_and_label(item: Any) -> tuple[Any, Any]:
    if isinstance(item, Mapping):
        image, label = (
            next((item[key] for key in keys if key in item), None)
            for keys in (_IMAGE_KEYS, _LABEL_KEYS)
        )
        if image is None:
            raise InputError(f"The data set's items hold {list(item)}. Name the picture 'image'.")
        return image, label
    if isinstance(item, tuple | list):
        return item[0], item[1] if len(item) > 1 else None
    return item, None


def is_frame(value: Any) -> bool:
    """A user who holds a DataFrame has imported pandas already."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def as_batch_like(batch: np.ndarray, values: Any, name: str) -> np.ndarray:
    """Reads further images, or one, that must have the form of those in `batch`."""
    array = as_array(values, name)
    array = array[None] if array.shape == batch.shape[1:] else array
    are_alike = (array.dtype.kind in "iu") == (batch.dtype.kind in "iu")
    if array.shape[1:] != batch.shape[1:] or not len(array) or not are_alike:
        raise InputError(
            f"{name} is {array.dtype} of shape {array.shape}. Give a batch like the images, which "
            f"are {batch.dtype} of shape {batch.shape}."
        )
    return array
