"""The checks after a search by labels, whose nearest success may be a random model's luck."""

from collections.abc import Iterator

import numpy as np

from zo_l2l_jax.attacks import troubles
from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.attacks.examiner import REPEATS, Examiner, read_history
from zo_l2l_jax.attacks.findings import Findings
from zo_l2l_jax.attacks.goal import Problem

_CHECK_SHARE = 0.03
_RETREATS = np.array([1.05, 1.2, 1.5, 2, 3], np.float32)  # Times the nearest change.


class LabelExaminer(Examiner):
    """Repeats a success, and retreats from the boundary if it does not hold."""

    @property
    def _check_cost(self) -> int:
        return max(super()._check_cost, min(int(_CHECK_SHARE * self.max_queries), 3 * REPEATS))

    def close(self, case: Case, findings: Findings, trail: np.ndarray) -> None:
        """If nothing holds within a radius, the case gets a problem that uses the whole budget."""
        problem, case.problem = case.problem, None
        spent_before = case.queries - len(trail) * self.step_cost
        case.sorted_evidence, case.trouble = 0.0, None
        if findings.least_margin >= 0:
            is_targeted = case.target is not None
            case.trouble = troubles.NEVER_THE_TARGET if is_targeted else troubles.NEVER_CHANGED
        for image, distortion, position in self._candidates(problem, findings):
            candidate = self.attack.domain.from_unit(image[None], problem.image)
            if (prediction := self._repeat(case, problem, candidate)) is not None:
                history = np.array([[case.queries, distortion]], float)
                if position is not None:
                    history = read_history(trail, position, spent_before, self.step_cost)
                self._accept(case, candidate[0], prediction, history)
                return
            case.trouble = troubles.NOT_AGAIN
        if case.noise and not findings.noise and self._affordable_steps(case.queries):
            case.problem = self._with_steps(case, problem._replace(noise=np.float32(np.inf)))
        else:
            case.status = "failure"

    def _candidates(
        self, problem: Problem, findings: Findings
    ) -> Iterator[tuple[np.ndarray, float, int | None]]:
        """Unit images, nearest first, each with its distortion and its place among the queries."""
        images, distortions, positions, _ = findings.candidates
        if not np.isfinite(distortions[0]):
            return
        yield images[0], distortions[0], positions[0]
        domain = self.attack.domain
        clean = domain.to_unit(problem.image)
        further = clean + np.multiply.outer(_RETREATS, images[0] - clean)
        further = domain.restrict(domain.snap(further), clean)
        measured = np.asarray(self.attack.goal.distortions(further, clean))
        others = [(x, size, None) for x, size in zip(np.asarray(further), measured, strict=True)]
        others.append((images[-1], distortions[-1], positions[-1]))
        # The latest success of a walk lies on the boundary too, unless a radius held it back.
        yield from (other for other in others if np.isfinite(other[1]))

    def _repeat(self, case: Case, problem: Problem, candidate: np.ndarray) -> int | None:
        """The class that a candidate is taken for, or None unless it is adversarial every time."""
        reading, prediction = self.attack.goal.reading, None
        for _ in range(REPEATS):  # One label cannot show that a model is not random.
            if self._spare(case) < self.model.cost(1):
                break
            answers = self._answers(case, candidate)
            if not self.attack.goal.is_reached(reading.scores(answers, case.aim)[0], problem.label):
                case.noise = np.inf
                return None
            prediction = reading.prediction(answers[0])
        return prediction
