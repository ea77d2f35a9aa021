"""The formats of a model's answers, and how each gives a decision and scores.

An answer is one row of float32, and a class is known by an integer code. `answers` is a batch of
them, NumPy's or JAX's.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.values import namespace
from zo_l2l_jax.models.rankings import OFFSET

# In logits. The least gives a tie a sign, and the greatest keeps both probabilities above 0.
_LEAST_LEAD, _GREATEST_LEAD = 1e-3, 60


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """One score for each class, whose code is its position. The largest score decides."""

    def decision(self, answer: np.ndarray) -> int:
        """The class that the model chose, or -1 if it answered NaN."""
        return -1 if np.isnan(answer).any() else int(answer.argmax())

    def chooses(self, answers: Any, code: Any) -> Any:
        """Whether the model states that class as its decision; None if it states none."""
        return None

    def scores(self, answers: Any, code: Any) -> Any:
        """A row of scores for each answer, in an attack on the class `code`."""
        return answers

    def column(self, answer: np.ndarray, code: int) -> int:
        """Where in `scores` that class is."""
        return code

    def has_score(self, answer: np.ndarray, code: int) -> bool:
        return True

    def contradicts(self, answer: np.ndarray) -> bool:
        """Whether the decision is another class than the one with the largest score."""
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DecisionAndColumns(Columns):
    """The code of the model's decision, and then its scores.

    Class 3 is presumed to have score 3. Where that is wrong, the scores contradict the decision.
    """

    def decision(self, answer: np.ndarray) -> int:
        return -1 if np.isnan(answer).any() else int(answer[0])

    def chooses(self, answers: Any, code: Any) -> Any:
        return answers[:, 0] == code

    def scores(self, answers: Any, code: Any) -> Any:
        return answers[:, 1:]

    def column(self, answer: np.ndarray, code: int) -> int:
        return min(max(code - OFFSET, 0), len(answer) - 2)

    def contradicts(self, answer: np.ndarray) -> bool:
        scores = answer[1:]
        return int(answer[0]) - OFFSET not in np.flatnonzero(scores == scores.max())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ranks(Columns):
    """A few classes, the decision first, and then their scores; see `Vocabulary.encode`.

    They become two probabilities: of the class under attack, and of the best other class.
    """

    def decision(self, answer: np.ndarray) -> int:
        return int(answer[0])

    def chooses(self, answers: Any, code: Any) -> Any:
        return answers[:, 0] == code

    def scores(self, answers: Any, code: Any) -> Any:
        xp = namespace(answers)
        codes, values = xp.split(answers, 2, axis=1)
        is_listed, values = codes >= 0, xp.where(xp.isnan(values), 1.0, values)
        is_share = ((values >= 0) & (values <= 1) | ~is_listed).all(axis=1, keepdims=True)
        best = xp.where(is_listed, values, values[:, :1]).max(axis=1, keepdims=True)
        shares = xp.where(is_share, values, xp.exp(xp.minimum(values - best, 0)))
        shares = xp.where(is_listed, shares, 0)
        # A class that is not listed has less than any that is, and no more than they leave over.
        least = xp.where(is_listed, shares, 1).min(axis=1)
        rest = xp.where(is_share[:, 0], xp.maximum(1 - shares.sum(axis=1), 0), 1)
        unlisted = xp.minimum(rest, least * (1 - least / 4))
        own, other = (
            xp.where(among.any(axis=1), xp.where(among, shares, 0).max(axis=1), unlisted) + 1e-30
            for among in (codes == code, is_listed & (codes != code))
        )
        gap = xp.log(own) - xp.log(other)
        is_ahead = xp.where(values[:, 0] < best[:, 0], gap > 0, codes[:, 0] == code)
        lead = xp.where(is_ahead, 1, -1).astype(gap.dtype)
        lead *= xp.abs(gap).clip(_LEAST_LEAD, _GREATEST_LEAD)
        lead = xp.where(is_listed[:, 0], lead, xp.nan)
        return 1 / (1 + xp.exp(xp.stack([-lead, lead], axis=1)))

    def column(self, answer: np.ndarray, code: int) -> int:
        return 0

    def has_score(self, answer: np.ndarray, code: int) -> bool:
        return code in np.split(answer, 2)[0]

    def contradicts(self, answer: np.ndarray) -> bool:
        codes, values = np.split(answer, 2)
        return bool(np.any(values[codes >= 0] > values[0]))
