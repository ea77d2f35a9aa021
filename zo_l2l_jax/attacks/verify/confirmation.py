"""Decides "fooled": a candidate must change the model's decision when it is asked alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.search.findings import NUM_CANDIDATES, discrepancy
from zo_l2l_jax.attacks.search.problem import Outcome
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.inputs.domain import Domain
from zo_l2l_jax.models.scores import logits_on_host

REPEATS = 12  # A coin comes up so many times in a row once in 4,096 tries.
_LABEL_CHECK_SHARE = 0.03  # Of the budget, and at most enough to repeat every candidate.
_RETREATS = np.array([1.05, 1.2, 1.5, 2, 3], np.float32)  # Times the nearest change.


class Success(NamedTuple):
    """`AttackResult` explains the fields."""

    image: np.ndarray
    prediction: int
    history: np.ndarray


class ScoreCheck:
    """Tries the candidates of one search by scores, nearest first.

    Attributes:
      noise, doubt: as in `Task`.
    """

    rejection = (
        "what was adversarial in a batch was not when asked alone. Turn off the model's dropout, "
        "batch statistics and other noise."
    )

    def __init__(self, outcome: Outcome, oracle: Oracle, goal: Goal, domain: Domain) -> None:
        self._outcome, self._oracle, self._goal, self._domain = outcome, oracle, goal, domain
        task, self._findings = outcome.task, outcome.findings
        self._sample, self._problem = task.sample, task.problem
        self.noise, self.doubt = task.noise, task.doubt

    @staticmethod
    def reserve(oracle: Oracle) -> int:
        """The queries that the search must leave."""
        return NUM_CANDIDATES * oracle.single_cost

    def run(self) -> Success | None:
        """The first candidate that holds."""
        _, _, trail, step_cost = self._outcome
        spent_before = self._spent() - len(trail) * step_cost
        for image, distortion, position, logits in self._candidates():
            batch = self._domain.from_unit(image[None], self._sample.image)
            if (prediction := self._confirm(batch, logits, self._affordable())) is None:
                self.doubt = self.rejection
                continue
            history = np.array([[self._spent(), distortion]], float)
            if position is not None:
                history = _history(trail, position, spent_before, step_cost)
            history[:, 1] = history[:, 1].clip(max=self._goal.epsilon or np.inf)
            history[:, 1] *= self._domain.scale
            return Success(batch[0], prediction, history)
        return None

    def clearance(self) -> float:
        """After a failed `run`: the noise that a second search should keep clear of, or 0."""
        if self.noise or not self.doubt or self._goal.epsilon is None:
            return self.noise or 0.0
        # Asked alone, the model differed by at least the furthest candidate's lead.
        furthest = self._findings.candidates.logits[-1:]
        return abs(float(self._goal.margins(furthest, self._problem.column).min()))

    def _candidates(self) -> Iterator[tuple[Any, ...]]:
        """Each has the fields of `Candidates`, with None for those of an image not asked yet."""
        if self._findings.noise:
            self._measure_noise()
        candidates, tried = self._findings.candidates, set()
        for image, distortion, position, logits in zip(*candidates, strict=True):
            # A random model's closest success is only its luckiest draw.
            is_luck = self.noise and position not in candidates.positions[1:]
            if np.isfinite(distortion) and position not in tried and not is_luck:
                tried.add(position)
                yield image, distortion, position, logits

    def _affordable(self) -> int:
        return min(REPEATS, self._oracle.left(self._sample.position) // self._oracle.single_cost)

    def _confirm(self, batch: np.ndarray, logits: np.ndarray | None, repeats: int) -> int | None:
        """The class that a candidate is taken for, or None unless it fools the model every time."""
        prediction = None
        for _ in range(repeats):
            if not self._affordable():  # Measuring the noise has taken the last query.
                break
            (answer,) = self._oracle.ask(self._sample.position, batch)
            may_be_random = self._may_be_random(answer, logits)
            if not self._goal.is_reached(answer, self._sample.aim):
                return None
            prediction = self._goal.format.decision(answer)
            if not may_be_random:
                break
        return prediction

    def _may_be_random(self, answer: np.ndarray, logits: np.ndarray | None) -> bool:
        if discrepancy(self._logits(answer), logits):
            self._measure_noise()
        return bool(self.noise)

    def _measure_noise(self) -> None:
        """Tells a random model from one that depends on its batch, if a query can be spared."""
        position, image, first, *_ = self._sample
        if self.noise is None and self._oracle.left(position) >= self.reserve(self._oracle):
            (again,) = self._oracle.ask(position, image[None])
            self.noise = float(discrepancy(self._logits(first), self._logits(again)))

    def _logits(self, answer: np.ndarray) -> np.ndarray:
        (scores,) = self._goal.format.scores(answer[None], self._sample.aim)
        return logits_on_host(scores, self._problem.are_probabilities)

    def _spent(self) -> int:
        return int(self._oracle.queries[self._sample.position])


class LabelCheck(ScoreCheck):
    """The same after a search by labels. It retreats from the boundary until a success holds."""

    rejection = "what fooled the model once did not fool it every time."
    _has_drifted = False

    @staticmethod
    def reserve(oracle: Oracle) -> int:
        share = min(int(_LABEL_CHECK_SHARE * oracle.max_queries), NUM_CANDIDATES * REPEATS)
        return max(ScoreCheck.reserve(oracle), share)

    def clearance(self) -> float:
        return self.noise or 0.0

    def _candidates(self) -> Iterator[tuple[Any, ...]]:
        nearest, *_, latest = zip(*self._findings.candidates, strict=True)
        if not np.isfinite(nearest[1]):
            return
        yield nearest
        clean = self._domain.to_unit(self._sample.image)
        further = clean + np.multiply.outer(_RETREATS, nearest[0] - clean)
        further = np.asarray(self._domain.restrict(self._domain.snap(further), clean))
        sizes = np.asarray(self._goal.distortions(further, clean))
        retreats = [(image, size, None, None) for image, size in zip(further, sizes, strict=True)]
        # The latest success of a walk lies on the boundary too, unless a radius held it back.
        others = (each for each in (*retreats, latest) if np.isfinite(each[1]))
        yield from (each for each in others if not self._has_drifted)

    def _confirm(self, batch: np.ndarray, logits: np.ndarray | None, repeats: int) -> int | None:
        """The last query is a control. A service that now says "error" to all is not fooled."""
        has_control = repeats > 1 and not self.noise
        prediction = super()._confirm(batch, logits, repeats - has_control)
        if prediction is not None and has_control:
            (answer,) = self._oracle.ask(self._sample.position, self._sample.image[None])
            if self._goal.format.decision(answer) != self._sample.label:
                self.rejection = "the model's answer for the original changed during the attack."
                self._has_drifted = True
        return None if self._has_drifted else prediction

    def _may_be_random(self, answer: np.ndarray, logits: np.ndarray | None) -> bool:
        if not self._goal.is_reached(answer, self._sample.aim):
            self.noise = np.inf
        return True  # One label cannot show that a model is not.


CHECKS = {"scores": ScoreCheck, "labels": LabelCheck}


def _history(trail: np.ndarray, last: int, spent_before: int, step_cost: int) -> np.ndarray:
    """The queries that set a record, up to the confirmed one at position `last`."""
    distortions = trail.ravel()[: last + 1]
    # Anything better than that one failed its check.
    distortions = np.where(distortions < distortions[-1], np.inf, distortions)
    record_before = np.minimum.accumulate(np.append(np.inf, distortions[:-1]))
    (positions,) = np.nonzero(distortions < record_before)
    steps, rows = np.divmod(positions, trail.shape[1])
    return np.stack([spent_before + steps * step_cost + rows + 1, distortions[positions]], axis=1)
