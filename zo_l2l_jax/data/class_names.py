"""Turns labels written as text into the model's class indices."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.data.csv_text import read_text
from zo_l2l_jax.data.label_csv import fold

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


def to_class_indices(labels: Sequence[str], class_names: Sequence[str]) -> np.ndarray:
    """Looks the labels up in `class_names`, unless they are indices instead."""
    keys = [fold(name) for name in class_names]
    positions = {key: position for position, key in enumerate(keys)}
    distinct = sorted(set(labels))
    unknown = [label for label in distinct if fold(label) not in positions]
    if not unknown:
        if repeated := [label for label in distinct if keys.count(fold(label)) > 1]:
            raise InputError(f"Several classes are called {repeated[0]!r}; rename one.")
        return np.array([positions[fold(label)] for label in labels])
    if are_indices(distinct):
        return np.array([_as_index(label) for label in labels])
    culprit = next((label for label in unknown if _as_index(label) is None), unknown[0])
    raise InputError(
        f"The label {culprit!r} is not a known class. Use class indices throughout, or "
        "set --classes to a file with the model's class names, one a line, in order."
    )


def _as_index(label: str) -> int | None:
    if not _NUMBER.fullmatch(fold(label)):
        return None
    number = float(fold(label).replace(",", "."))
    return int(number) if number.is_integer() else None
