"""How a model's answers become the scores that a search and its verdict work with."""

import dataclasses
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.values import namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """The answers are scores already, and a class is a column."""

    def prediction(self, answer: np.ndarray) -> int:
        return int(answer.argmax())

    def column(self, code: int) -> int:
        """Where a class's score is."""
        return code

    def scores(self, answers: Any, code: Any) -> Any:
        """A row of scores for each answer, in an attack on the class `code`."""
        return answers

    def has_score(self, answer: np.ndarray, code: int) -> bool:
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ranks(Columns):
    """The answers list classes and scores; see `Vocabulary.encode`.

    They become two probabilities: of the class under attack, and of the best other class. The
    first class listed always wins, since that is the model's decision.
    """

    def prediction(self, answer: np.ndarray) -> int:
        return int(answer[0])

    def column(self, code: int) -> int:
        return 0

    def scores(self, answers: Any, code: Any) -> Any:
        xp = namespace(answers)
        codes, values = xp.split(answers, 2, axis=1)
        is_listed, values = codes >= 0, xp.where(xp.isnan(values), 1.0, values)
        is_share = ((values >= 0) & (values <= 1) | ~is_listed).all(axis=1, keepdims=True)
        shares = xp.where(is_share, values, xp.exp(xp.minimum(values - values[:, :1], 0)))
        shares = xp.where(is_listed, shares, 0)
        # A class that is not listed has less than any that is, and no more than they leave over.
        least = xp.where(is_listed, shares, 1).min(axis=1)
        rest = xp.where(is_share[:, 0], xp.maximum(1 - shares.sum(axis=1), 0), 1)
        unlisted = xp.minimum(rest, least * (1 - least / 4))
        own, other = (
            xp.where(among.any(axis=1), xp.where(among, shares, 0).max(axis=1), unlisted) + 1e-30
            for among in (codes == code, is_listed & (codes != code))
        )
        lead = xp.abs(xp.log(own) - xp.log(other)).clip(1e-3, 60)
        lead = xp.where(codes[:, 0] == code, lead, -lead)
        return 1 / (1 + xp.exp(xp.stack([-lead, lead], axis=1)))

    def has_score(self, answer: np.ndarray, code: int) -> bool:
        return code in np.split(answer, 2)[0]
