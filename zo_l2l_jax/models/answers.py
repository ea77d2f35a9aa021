"""Reads whatever a model returns into one of the `formats`, and checks that it stays in that."""

import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.values import namespace
from zo_l2l_jax.models import single_score
from zo_l2l_jax.models.formats import Columns, DecisionAndColumns, Ranks
from zo_l2l_jax.models.outputs import Decided
from zo_l2l_jax.models.pytorch import to_numpy
from zo_l2l_jax.models.rankings import OFFSET, Ranking, Vocabulary, are_labels, read_rankings
from zo_l2l_jax.models.scores import as_score_matrix
from zo_l2l_jax.models.tasks import MULTI_LABEL, REGRESSION, refusal

_SUM_TOLERANCE = 0.1  # Rounding leaves the sum of a distribution nearer to 1 than this.


class AnswerReader:
    """The first answer sets the format.

    Attributes:
      format: that of the rows that `read` returns.
      vocabulary: None, unless the model has named classes. It then holds their codes.
      single_score: what a lone float means: "probability", "logit" or "label". While it is None,
        such a float is passed on as one column.
    """

    def __init__(self, single_score: str | None, *, has_numbered_labels: bool = False) -> None:
        self.format = Columns()
        self.vocabulary: Vocabulary | None = None
        self.single_score, self._is_told = single_score, single_score is not None
        self._has_numbered_labels = has_numbered_labels
        self._kind, self._num_scores = "", 0
        self._lowest, self._highest, self._sums_to_one = math.inf, -math.inf, True

    @property
    def has_single_score(self) -> bool:
        return self._num_scores == 1

    @property
    def lists_classes(self) -> bool:
        """Whether an answer is one label or a ranking, rather than a score for each class."""
        return isinstance(self.format, Ranks)

    @property
    def has_text_classes(self) -> bool:
        return self._kind.endswith(_KINDS_OF_CLASS[True])

    @property
    def may_be_multi_label(self) -> bool:
        """Whether all scores so far were probabilities, yet not those of one distribution."""
        return not self._sums_to_one and 0 <= self._lowest <= self._highest <= 1

    @property
    def may_be_regression(self) -> bool:
        """Whether a lone float was taken for a logit, and has never changed its sign."""
        is_guess = self.single_score == "logit" and not self._is_told
        return is_guess and 0 < self._lowest * self._highest < math.inf

    def read(self, returned: Any, num_rows: int, *, is_traced: bool = False) -> Any:
        """A matrix with one answer a row."""
        scores, decisions = returned if isinstance(returned, Decided) else (returned, None)
        as_array = (lambda value: value) if is_traced else to_numpy
        if decisions is not None:
            decisions = as_array(decisions)
            if decisions.size != num_rows:
                raise refusal(MULTI_LABEL, f"gives labels of shape {decisions.shape}")
            decisions = decisions.ravel()
        if scores is None:
            return self._labels(decisions)
        if not is_traced and (rankings := read_rankings(scores, num_rows)):
            return self._rankings(rankings, decisions)
        scores = as_array(scores)
        if self.single_score == "label" or are_labels(scores, num_rows):
            return self._labels(self._whole(scores, num_rows))
        return self._columns(as_score_matrix(scores, num_rows).astype(np.float32), decisions)

    def read_single_score_as(self, meaning: str, answer: np.ndarray) -> np.ndarray:
        """Returns `answer`, which has the score in one column, as it is read from now on."""
        self.single_score, score = meaning, answer[None, -1:]
        if meaning == "label" and len(answer) == 1:
            self._kind, self._num_scores = "", 0
            return self.read(score, 1)[0]
        # Beside a stated decision, whole numbers are scores like any other.
        self.single_score = meaning = meaning.replace("label", "logit")
        return np.append(answer[:-1], single_score.as_two_columns(score, meaning))

    def observe(self, answers: np.ndarray) -> None:
        """Notes the range of the scores, which shows what they are."""
        if self.has_single_score and self.single_score == "probability":
            single_score.check_probabilities(answers[:, -2:])
        if self.vocabulary is None:
            self._note_range(answers[:, -1:] if self.has_single_score else answers)
            if not self.has_single_score and np.any(abs(answers.sum(1) - 1) > _SUM_TOLERANCE):
                self._sums_to_one = False

    def _columns(self, scores: Any, decisions: Any) -> Any:
        num_rows, count = scores.shape
        if count == 1 and self.single_score:
            scores = single_score.as_two_columns(scores, self.single_score)
        if decisions is not None and self._has_numbered_labels and _are_text(decisions):
            decisions = None
            if not self._kind:
                warnings.warn(
                    "The model states its decision as text, but labels= or targets= are numbers. "
                    "They are read as positions in its scores, whose largest is taken for its "
                    "decision. Give the classes' names to have its own decision checked.",
                    stacklevel=2,
                )
        kind = f"{count} score(s)" + ("" if decisions is None else f" and {_kind_of(decisions)}")
        self._keep_to(kind, Columns() if decisions is None else DecisionAndColumns(), num_rows)
        self._num_scores = count
        if decisions is None:
            return scores
        return namespace(scores).concatenate([self._codes(decisions), scores], axis=1)

    def _labels(self, labels: Any) -> Any:
        if isinstance(labels, np.ndarray):
            return self._rankings([[(label, np.nan)] for label in labels.tolist()], None)
        self._keep_to(_kind_of(labels), Ranks(), len(labels))
        codes = self._codes(labels)
        return jnp.concatenate([codes, jnp.full_like(codes, np.nan)], axis=1)

    def _rankings(self, rankings: list[Ranking], decisions: Any) -> np.ndarray:
        for is_text in {isinstance(ranking[0][0], str) for ranking in rankings}:
            self._keep_to(_KINDS_OF_CLASS[is_text], Ranks(), len(rankings))
        self.vocabulary = self.vocabulary or Vocabulary()
        if decisions is not None:
            return self.vocabulary.encode(rankings, decisions.tolist())
        for scores in (np.array([s for _, s in each]) for each in rankings if len(each) > 1):
            self._note_range(scores)
            self._sums_to_one &= not scores.sum() > 1 + _SUM_TOLERANCE
        return self.vocabulary.encode(rankings, [None] * len(rankings))

    def _codes(self, classes: Any) -> Any:
        """A column. Traced classes are small whole numbers, whose codes need no table."""
        vocabulary = self.vocabulary = self.vocabulary or Vocabulary()
        if isinstance(classes, np.ndarray):
            return np.array([[vocabulary.code(each)] for each in classes.tolist()], np.float32)
        return classes[:, None].astype(np.float32) + OFFSET

    def _whole(self, labels: Any, num_rows: int) -> Any:
        if labels.size != num_rows:
            self._keep_to(f"{labels.size // num_rows} score(s)", Columns(), num_rows)
        if isinstance(labels, np.ndarray) and labels.dtype.kind == "f" and np.any(labels % 1 > 0):
            raise refusal(REGRESSION, "gave whole numbers at first, and then fractions")
        return labels.ravel()

    def _keep_to(self, kind: str, answer_format: Columns, num_rows: int) -> None:
        """Otherwise "3" would be another class than 3, and so a success."""
        if self._kind not in ("", kind):
            raise InputError(
                f"The model's answers changed from {self._kind} to {kind}, on a batch of "
                f"{num_rows}. The type of its classes and the number of scores must stay the same. "
                "If it wants one batch size, set batch_size=."
            )
        self._kind, self.format = kind, answer_format

    def _note_range(self, scores: np.ndarray) -> None:
        self._lowest = float(np.fmin.reduce(scores, axis=None, initial=self._lowest))
        self._highest = float(np.fmax.reduce(scores, axis=None, initial=self._highest))


_KINDS_OF_CLASS = {True: "classes named by text", False: "classes named by numbers"}


def _are_text(classes: Any) -> bool:
    return isinstance(classes, np.ndarray) and any(isinstance(c, str) for c in classes.tolist())


def _kind_of(classes: Any) -> str:
    return _KINDS_OF_CLASS[_are_text(classes)]
