"""The first queries of an attack, which show what the model tells. The first image pays."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.models import single_score
from zo_l2l_jax.models.model import Model

_BISECTIONS = 10


@dataclasses.dataclass
class Interview:
    """Leaves the answer for the clean image in the case."""

    model: Model
    domain: Domain
    case: Case
    max_queries: int

    def begin(self) -> None:
        if self.max_queries < self.model.cost(1):
            raise InputError(
                f"max_queries is {self.max_queries}, but one batch of this model takes "
                f"{self.model.cost(1)} queries. Raise max_queries."
            )
        self.case.queries += self.model.cost(1)
        (answer,) = self.model(self.case.image[None])
        if len(answer) == 1 and not np.isnan(answer).any():
            probes = (self._ask(image).item() for image in self._extremes())
            self.model.read_single_score_as(single_score.infer_meaning(answer.item(), probes))
            (answer,) = self.model.as_answers(answer[None], 1)
        self.case.answer = answer

    def tells_only_labels(self) -> bool:
        """Probabilities that merely saturate are not one-hot near the boundary, so it is sought."""
        first = self.case.answer
        if self.model.vocabulary is not None:
            return bool(np.isnan(first).any())
        if not _is_one_hot(first):
            return False
        for far in self._extremes():
            if not np.array_equal(answer := self._ask(far), first):
                break
        else:
            return True
        near = self.domain.to_unit(self.case.image)
        for _ in range(min(_BISECTIONS, self._affordable())):
            if not _is_one_hot(answer):
                break
            answer = self._ask(middle := (near + far) / 2)
            near, far = (middle, far) if np.array_equal(answer, first) else (near, middle)
        return _is_one_hot(answer)

    def _extremes(self) -> Iterator[np.ndarray]:
        shape = self.domain.to_unit(self.case.image).shape
        return iter(single_score.extreme_images(shape)[: self._affordable()])

    def _affordable(self) -> int:
        return (self.max_queries - self.case.queries) // (4 * self.model.cost(1))

    def _ask(self, point: np.ndarray) -> np.ndarray:
        clean = self.domain.to_unit(self.case.image)
        point = self.domain.restrict(point[None], clean)
        self.case.queries += self.model.cost(1)
        return self.model(self.domain.from_unit(np.asarray(point), self.case.image))[0]


def _is_one_hot(scores: np.ndarray) -> bool:
    return bool(np.count_nonzero(scores) == 1 and scores.max() == 1)
