"""The first queries of an attack, which show what the model tells. The first input pays."""

import dataclasses

import numpy as np

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.setup.inputs import Inputs
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models import single_score

_BISECTIONS = 10  # They come within a thousandth of the way to the boundary.
_BUDGET_DIVISOR = 4  # Each round of probes takes at most a quarter of the queries that are left.


@dataclasses.dataclass(frozen=True)
class Probe:
    inputs: Inputs
    oracle: Oracle

    def first_answer(self) -> np.ndarray:
        """The answer for the first input. If it is one float, more queries show what that means."""
        oracle, reader = self.oracle, self.oracle.model.reader
        if oracle.max_queries < oracle.single_cost:
            raise InputError(
                f"max_queries is {oracle.max_queries}, but one batch of this model takes "
                f"{oracle.single_cost} queries. Raise max_queries."
            )
        try:
            (answer,) = oracle.ask(0, self.inputs.batch[:1])
        except InputError as error:
            if not self.inputs.is_table or (cause := error.__cause__) is None:
                raise
            raise InputError(  # The model's own error would speak of the table's encoding.
                f"The model failed on a table with the columns {list(self.inputs.given)!r:.300} "
                f"({type(cause).__name__}: {' '.join(str(cause).split()):.300}). Give the columns "
                "that it was fitted on, without the labels."
            ) from cause
        if reader.has_single_score and not reader.single_score and not np.isnan(answer).any():
            probes = (float(self._ask(point)[-1]) for point in self._extremes())
            meaning = single_score.infer_meaning(float(answer[-1]), probes)
            answer = reader.read_single_score_as(meaning, answer)
        return answer

    def choose_feedback(self, first: np.ndarray, required: str | None) -> str:
        """Whether the search starts with "scores" or "labels", given the first answer."""
        is_label = self.oracle.model.reader.lists_classes and np.isnan(first).any()
        if required == "scores" and is_label:
            raise InputError(
                "The model returns only labels, but feedback=, optimizer= or surrogate= asks for "
                "scores. Leave them out."
            )
        if required:
            return required
        # The models of tables are mostly trees, whose scores are flat.
        return "labels" if self.inputs.is_table or is_label or self._is_hard(first) else "scores"

    def _is_hard(self, first: np.ndarray) -> bool:
        """Whether the scores are one-hot even near the boundary, where saturated ones are not."""
        if self.oracle.model.reader.lists_classes or not self._is_one_hot(first):
            return False
        for far in self._extremes():
            if not np.array_equal(answer := self._ask(far), first):
                break
        else:
            return True
        near = self._clean
        for _ in range(min(_BISECTIONS, self._affordable())):
            if not self._is_one_hot(answer):
                break
            answer = self._ask(middle := (near + far) / 2)
            near, far = (middle, far) if np.array_equal(answer, first) else (near, middle)
        return self._is_one_hot(answer)

    def _is_one_hot(self, answer: np.ndarray) -> bool:
        scores = self.oracle.model.reader.format.scores(answer[None], None)
        return bool(np.count_nonzero(scores) == 1 and scores.max() == 1)

    @property
    def _clean(self) -> np.ndarray:
        return self.inputs.domain.to_unit(self.inputs.batch[0])

    def _extremes(self) -> np.ndarray:
        return single_score.extreme_images(self._clean.shape)[: self._affordable()]

    def _affordable(self) -> int:
        return self.oracle.left(0) // (_BUDGET_DIVISOR * self.oracle.single_cost)

    def _ask(self, point: np.ndarray) -> np.ndarray:
        domain = self.inputs.domain
        points = np.asarray(domain.restrict(point[None], self._clean))
        return self.oracle.ask(0, domain.from_unit(points, self.inputs.batch[0]))[0]
