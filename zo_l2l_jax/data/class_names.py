"""Turns labels written as text into the model's class indices."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import fold, read_text

# Spreadsheets write 3 as 3.0, 3,00 or 3E+00. With three zeros it could be 3000.
_NUMBER = re.compile(r"\+?\d{1,9}([.,](\d{1,2}|\d{4,})|([.,]\d+)?e\+?0*\d)?")


def read_class_names(path: Path) -> list[str]:
    """Reads one class name a line, in the order of the model's scores."""
    names = [line.strip() for line in read_text(path).strip().splitlines()]
    if not names or not all(names):
        raise InputError(f"{path} must hold one class name a line, and no empty line.")
    return names


def are_indices(labels: Sequence[str]) -> bool:
    return all(_as_index(label) is not None for label in labels)


def to_class_indices(
    labels: Sequence[str], class_names: Sequence[str], class_ids: Sequence[str] = ()
) -> np.ndarray:
    """A label is a class's whole name, its id, one of its synonyms, or else its index."""
    whole, synonyms = collections.defaultdict(set), collections.defaultdict(set)
    for index, name in (*enumerate(class_names), *enumerate(class_ids)):
        whole[name].add(index)
        for synonym in name.split(","):
            synonyms[synonym.strip()].add(index)
    found = _look_up(list(dict.fromkeys(labels)), synonyms | whole)
    if are_indices(labels) and not all(found.values()):
        return np.array([_as_index(label) for label in labels])

    def index_of(label: str) -> int:
        if len(found[label]) > 1:
            choices = " or ".join(f"{i} ({class_names[i]!r})" for i in sorted(found[label]))
            raise InputError(f"Several classes are called {label!r}. Write {choices} instead.")
        index = min(found[label], default=_as_index(label))
        if index is None:
            near = difflib.get_close_matches(label, synonyms | whole, cutoff=0.4)
            raise InputError(
                f"The label {label!r} is no known class"
                + (f"; the nearest are {', '.join(map(repr, near))}" if near else "")
                + ". Use the classes' names or indices, set --classes to a file with their names, "
                "one a line, or set --labels=model."
            )
        return index

    return np.array([index_of(label) for label in labels])


def _look_up(labels: list[str], known: dict[str, set[int]]) -> dict[str, set[int]]:
    """The classes that each label names, under the strictest spelling by which it names any.

    ImageNet's "Cardigan" is a dog, and its "cardigan" a sweater.
    """
    found: dict[str, set[int]] = {label: set() for label in labels}
    for spell in (str, _spaced, lambda name: fold(_spaced(name))):
        classes: dict[str, set[int]] = collections.defaultdict(set)
        for name, indices in known.items():
            classes[spell(name)] |= indices
        found = {label: found[label] or classes[spell(label)] for label in labels}
    return found


def _spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split())


def _as_index(label: str) -> int | None:
    if not _NUMBER.fullmatch(fold(label)):
        return None
    number = float(fold(label).replace(",", "."))
    return int(number) if number.is_integer() else None
