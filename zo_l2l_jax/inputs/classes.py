"""Reads class labels in the forms that users keep them."""

import numpy as np

from zo_l2l_jax.core.errors import InputError


def as_class_indices(labels: np.ndarray, count: int, name: str, noun: str = "image") -> np.ndarray:
    """Returns one class index per input, from indices or one-hot rows."""
    if labels.dtype.kind in "OSU":
        raise InputError(
            f"{name} must be numbers: replace each class name by its position in "
            "the model's scores."
        )
    labels = np.atleast_1d(labels).astype(np.float64)
    if labels.ndim > 2 or len(labels) != count:
        raise InputError(
            f"There are {count} {noun}s, but {name} has shape {labels.shape}. Give "
            f"one class index or one-hot row for each; for one {noun}, one integer."
        )
    if labels.ndim == 2 and labels.shape[1] != 1:
        # Smoothed labels pass; scores and several classes per image do not.
        sums_to_one = np.allclose(labels.sum(axis=1), 1, atol=1e-2)
        if not (sums_to_one and np.all(labels >= 0) and np.all(labels.max(1) > 0.5)):
            raise InputError(f"The rows of {name} are not one-hot; pass class indices.")
        return labels.argmax(axis=1)
    labels = labels.ravel()
    is_index = (labels >= 0) & (labels < 2**31) & (labels == labels.round())
    if not is_index.all():
        raise InputError(
            f"{name} must be class indices counted from 0, but one is {labels[~is_index][0]:g}."
        )
    return labels.astype(np.int64)


def check_class_exists(index: int, num_classes: int, name: str) -> None:
    if index >= num_classes:
        raise InputError(
            f"{name} holds class {index}, but the model has only classes 0 to {num_classes - 1}. "
            "Count them from 0."
        )
