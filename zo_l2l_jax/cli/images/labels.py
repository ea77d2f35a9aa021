"""The images' labels and the classes' names, from the user's files or the model's config."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import class_names
from zo_l2l_jax.data.label_csv import read_label_csv
from zo_l2l_jax.inputs.classes import as_class_indices
from zo_l2l_jax.models.adapter import Adapter


def read_labels(
    config: ConfigDict, model: Adapter, names: list[str], stored: np.ndarray | None
) -> tuple[np.ndarray | None, Sequence[str], str]:
    """Returns the labels of the images `names`, the classes' names, and the labels' source."""
    classes = _listed_classes(config, model) if config.classes else model.class_names
    if config.labels not in (None, "model"):
        texts, source = read_label_csv(Path(config.labels), names), config.labels
    elif config.labels is None and stored is not None:
        if not (stored.dtype.kind in "SU" and stored.shape == (len(names),)):
            return as_class_indices(stored, len(names), "labels"), classes, config.images
        texts, source = stored.astype(str).tolist(), config.images
    elif config.labels == "model" or not any("/" in name for name in names):
        return None, classes, "the model's own predictions (--labels gives others)"
    else:
        texts, source = _subfolders(names), "the subfolders' names"
        if not (classes or class_names.are_indices(texts)) and len(set(texts)) == model.num_classes:
            classes = sorted(set(texts))
            source += " in sorted order (--classes gives another)"
    ids = () if config.classes else model.class_ids
    return class_names.to_class_indices(texts, classes, ids), classes, source


def _listed_classes(config: ConfigDict, model: Adapter) -> list[str]:
    classes = class_names.read_class_names(Path(config.classes))
    if model.num_classes not in (None, len(classes)):
        raise InputError(
            f"{config.classes} has {len(classes)} lines, but the model has {model.num_classes} "
            "classes. Give one name a line, with no heading."
        )
    return classes


def _subfolders(names: list[str]) -> list[str]:
    if loose := [name for name in names if "/" not in name]:
        raise InputError(
            f"{loose[0]} is in no class's subfolder. Move it, or set --labels to a CSV file or to "
            "'model'."
        )
    return [name.partition("/")[0] for name in names]
