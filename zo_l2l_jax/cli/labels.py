"""The images' labels and the classes' names, from the user's files or the model's config."""

import collections
import difflib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.attacks.labels import as_class_indices
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data import class_names
from zo_l2l_jax.data.label_csv import fold, read_label_csv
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
    if model.class_names and not config.classes:
        return _look_up(texts, model), classes, source
    return class_names.to_class_indices(texts, classes), classes, source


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


def _look_up(labels: list[str], model: Adapter) -> np.ndarray:
    """A label is a class's whole name, its id, one of its synonyms, or else its index."""
    whole, synonyms = collections.defaultdict(set), collections.defaultdict(set)
    for index, name in (*enumerate(model.class_names), *enumerate(model.class_ids)):
        whole[_key(name)].add(index)
        for synonym in name.split(","):
            synonyms[_key(synonym)].add(index)
    known = {**synonyms, **whole}
    if class_names.are_indices(labels) and not all(_key(label) in known for label in labels):
        return class_names.to_class_indices(labels, [])

    def index_of(label: str) -> int:
        indices = sorted(known.get(_key(label), ()))
        if len(indices) == 1:
            return indices[0]
        if indices:
            choices = " or ".join(f"{i} ({model.class_names[i]!r})" for i in indices)
            raise InputError(f"Several classes are called {label!r}. Write {choices} instead.")
        if class_names.are_indices([label]):
            return int(class_names.to_class_indices([label], [])[0])
        near = difflib.get_close_matches(_key(label), known, cutoff=0.4)
        raise InputError(
            f"The label {label!r} is none of the model's classes"
            + (f"; the nearest are {', '.join(map(repr, near))}" if near else "")
            + ". Use its names or indices, or set --labels=model."
        )

    indices = {label: index_of(label) for label in dict.fromkeys(labels)}
    return np.array([indices[label] for label in labels])


def _key(name: str) -> str:
    return " ".join(fold(name).replace("_", " ").split())
