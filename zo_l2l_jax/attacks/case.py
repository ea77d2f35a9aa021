"""The record of one image, from its first query to its verdict."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(eq=False)
class Case:
    """`AttackResult` explains the fields that it shares."""

    index: int
    image: np.ndarray  # A view of the result's row: the original, until a success replaces it.
    label: int  # -1 until the model has been asked, if none was given.
    target: int | None
    prediction: int = -1
    answer: Any = None  # The model's, for the original, while it is needed.
    feedback: str | None = None  # "scores" or "labels": what the last search was told.
    status: str = "unfinished"
    queries: int = 0
    surrogate_passes: int = 0
    surrogate_class: int = -1  # What the surrogate took the image for, once it has seen it.
    distortion: float = np.inf
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 2)))
    problem: Any = None  # A `Problem`, while a search is due.
    trouble: str | None = None  # Why the attack failed, if it is something to warn of.
    noise: float | None = None  # How far two answers for the image differed, if that was tried.
    # If all scores came sorted, the log of how unlikely that is by chance.
    sorted_evidence: float = 0.0

    @property
    def aim(self) -> int:
        """The class to leave or, in a targeted attack, to reach."""
        return self.label if self.target is None else self.target
