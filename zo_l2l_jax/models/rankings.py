"""Answers that name classes: one label a row, or a few classes with their scores."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from zo_l2l_jax.core.errors import InputError

# Codes pass through float32. A small whole number is its own code, plus this, so that a compiled
# model needs no table; other classes are numbered from twice this.
OFFSET = 2**22
MOST_RANKS = 32
_CLASS_KEYS = ("label", "class", "class_name", "name", "category", "tag", "description", "class_id")
_SCORE_KEYS = ("score", "probability", "confidence", "prob", "logit")

Ranking = list[tuple[Any, float]]  # Classes and their scores, which are NaN if there are none.


class Vocabulary:
    """Gives each class a code as it turns up, since such a model does not list its classes."""

    def __init__(self) -> None:
        self._codes: dict[Any, int] = {}
        self._classes: dict[int, Any] = {}

    def code(self, name: Any) -> int:
        name = name.item() if hasattr(name, "item") else name
        if name not in self._codes:
            is_class = isinstance(name, str | numbers.Real) and name == name
            if not is_class:
                raise InputError(f"{name!r:.60} is no class. A class is a number or a string.")
            is_small = not isinstance(name, str) and abs(name) < OFFSET and name == int(name)
            code = OFFSET + (int(name) if is_small else OFFSET + len(self._codes))
            self._codes[name], self._classes[code] = code, name
        return self._codes[name]

    def name(self, code: int) -> Any:
        return self._classes.get(code, code - OFFSET)

    def names(self, codes: Iterable[int]) -> np.ndarray:
        """-1 stands for a class that is not known yet."""
        return np.array([-1 if code < 0 else self.name(code) for code in codes])

    def encode(self, rankings: list[Ranking], decisions: list[Any]) -> np.ndarray:
        """A matrix of the classes' codes, and then of their scores. -1 is no class.

        The decision comes first, unless it is None, and then the best. If one of several scores is
        NaN, nothing is listed, since there is no best.
        """
        matrix = np.full((len(rankings), 2, MOST_RANKS), -1, np.float32)
        for row, ranking, decision in zip(matrix, rankings, decisions, strict=True):
            if len(ranking) > 1 and any(score != score for _, score in ranking):
                continue
            best = sorted(ranking, key=lambda pair: (pair[0] != decision, -pair[1]))[:MOST_RANKS]
            if decision is not None and best[0][0] != decision:
                best = [(decision, np.nan)]
            row[:, : len(best)] = [self.code(name) for name, _ in best], [s for _, s in best]
        return matrix.reshape(len(rankings), -1)


def are_labels(answer: Any, num_rows: int) -> bool:
    """Whether an array has one integer, boolean or string for each row."""
    has_one_each = getattr(answer, "shape", None) in ((num_rows,), (num_rows, 1))
    is_single = num_rows == 1 and getattr(answer, "shape", None) == ()
    return (has_one_each or is_single) and np.dtype(answer.dtype).kind in "iubUSO"


def read_rankings(answer: Any, num_rows: int) -> list[Ranking] | None:
    """Each row's classes and scores, or None if the answer has another form."""
    is_from_topk = isinstance(answer, tuple) and hasattr(answer, "indices")  # Or from torch.max.
    if is_from_topk:
        classes, scores = (
            a.reshape(num_rows, -1).tolist() for a in (answer.indices, answer.values)
        )
        return [list(zip(*row, strict=True)) for row in zip(classes, scores, strict=True)]
    if isinstance(answer, np.ndarray) and answer.dtype.kind in "OU":
        answer = answer.tolist()
    if not isinstance(answer, list | tuple) or len(answer) != num_rows:
        return None
    rankings = [_ranking(row) for row in answer]
    return rankings if all(rankings) else None  # type: ignore[return-value]


def _ranking(row: Any) -> Ranking | None:
    if isinstance(row, str):
        return [(row, np.nan)]
    if isinstance(row, Mapping):
        if pair := _pair(row):
            return [pair]
        return (
            [(k, float(v)) for k, v in row.items()] if all(map(_is_number, row.values())) else None
        )
    if not isinstance(row, list | tuple) or not row:
        return None
    if isinstance(row[0], str):  # One class and its score, or classes in order.
        return [_pair(row) or (row[0], np.nan)]
    pairs = [_pair(entry) for entry in row]
    return pairs if all(pairs) else None  # type: ignore[return-value]


def _pair(entry: Any) -> tuple[Any, float] | None:
    """From `{"label": name, "score": s}`, `(name, s)` or Keras's `(id, name, s)`."""
    if isinstance(entry, Mapping):
        fields = {str(key).lower(): value for key, value in entry.items()}
        name = next((fields[key] for key in _CLASS_KEYS if key in fields), None)
        score = next((fields[key] for key in _SCORE_KEYS if key in fields), np.nan)
    elif isinstance(entry, list | tuple) and len(entry) in (2, 3):
        name, score = entry[-2:]
    else:
        return None
    is_class = isinstance(name, str | numbers.Integral | np.bool_)
    is_class |= isinstance(entry, Mapping) and isinstance(name, float) and name.is_integer()
    return (name, float(score)) if is_class and _is_number(score) else None


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real)
