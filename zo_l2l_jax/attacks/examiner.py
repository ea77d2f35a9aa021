"""The queries before and after a search: is the image worth attacking, and did it work?"""

import dataclasses
import math

import jax
import numpy as np

from zo_l2l_jax.attacks import resolution, troubles
from zo_l2l_jax.attacks.case import Case
from zo_l2l_jax.attacks.findings import NUM_CANDIDATES, Findings, are_sorted, discrepancy
from zo_l2l_jax.attacks.goal import Problem
from zo_l2l_jax.attacks.job import Attack
from zo_l2l_jax.attacks.labels import check_class_exists
from zo_l2l_jax.attacks.scores import are_probabilities, to_logits
from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.loops import begin
from zo_l2l_jax.models.model import Model

_NOISE_BUDGET_SHARE = 0.1
REPEATS = 12  # A random model must be fooled so many times in a row.
_to_logits = jax.jit(to_logits)


@dataclasses.dataclass
class Examiner:
    """Opens and closes each image's case, and keeps its queries within the budget."""

    attack: Attack
    model: Model
    max_queries: int
    step_cost: int

    def __post_init__(self) -> None:
        self.max_steps = self._affordable_steps(spent=self.model.cost(1))

    @property
    def _check_cost(self) -> int:
        """The queries that a search must leave."""
        return NUM_CANDIDATES * self.model.cost(1)

    def open(self, case: Case) -> None:
        """Scores the clean image. The case gets a problem only if the image can be attacked."""
        reading = self.attack.goal.reading
        if case.answer is None:
            case.answer = self._answers(case, case.image[None])[0]
        if self.model.vocabulary is None and np.isnan(case.answer).any():
            raise InputError(
                f"The model returned NaN for image {case.index}. If it wants another range, set "
                "preprocess=."
            )
        case.prediction = reading.prediction(case.answer)
        case.label = case.prediction if case.label < 0 else case.label
        (scores,) = reading.scores(case.answer[None], case.aim)
        label = reading.column(case.aim)
        check_class_exists(reading.column(case.label), len(scores), "labels")
        check_class_exists(label, len(scores), "targets")
        is_suspect = self.model.vocabulary is None and are_sorted(scores)
        case.sorted_evidence = math.lgamma(len(scores) + 1) if is_suspect else 0.0
        if case.prediction != case.label or case.target == case.label:
            case.status = "misclassified" if case.prediction != case.label else "is_target"
        elif self._affordable_steps(case.queries) == 0:
            needed = case.queries + self.step_cost + self._check_cost
            case.status, case.trouble = "failure", troubles.TOO_FEW_QUERIES.format(needed)
        else:
            probabilities = np.bool_(are_probabilities(scores))
            problem = Problem(
                np.uint32(case.index), case.image, np.int32(label), scores, probabilities
            )
            problem = problem._replace(code=np.int32(case.aim))
            case.feedback = self.attack.feedback.uses
            case.problem = self._with_steps(case, self._with_resolution(case, problem))

    def close(self, case: Case, findings: Findings, trail: np.ndarray) -> None:
        """Takes the first candidate that is adversarial when asked alone.

        If only the checks show that the model is random, or a search within a radius stopped at
        a candidate that fails them, the case gets a new problem that keeps clear of the boundary.
        """
        problem, case.problem = case.problem, None
        spent_before = case.queries - len(trail) * self.step_cost
        _note_oddities(case, findings, len(trail))
        if findings.noise:
            self._measure_noise(case, problem)
        checked = set()
        for image, distortion, position, logits in zip(*findings.candidates, strict=True):
            # A random model's closest success is only its luckiest draw.
            is_luck = case.noise and position not in findings.candidates.positions[1:]
            if not np.isfinite(distortion) or position in checked or is_luck:
                continue
            checked.add(position)
            candidate = self.attack.domain.from_unit(image[None], problem.image)
            if (prediction := self._confirm(case, problem, candidate, logits)) is not None:
                history = read_history(trail, position, spent_before, self.step_cost)
                self._accept(case, candidate[0], prediction, history)
                return
            case.trouble = troubles.NOT_WHEN_ALONE
        noise = case.noise
        if not noise and checked and self.attack.goal.epsilon is not None:
            # Asked alone, the model differed by at least the furthest candidate's lead.
            furthest = findings.candidates.logits[-1:]
            noise = -float(self.attack.goal.margins(furthest, problem.label).min())
        if noise and not findings.noise and self._affordable_steps(case.queries):
            case.problem = self._with_steps(case, problem._replace(noise=np.float32(noise)))
        else:
            case.status = "failure"

    def _accept(self, case: Case, image: np.ndarray, prediction: int, history: np.ndarray) -> None:
        history[:, 1] = history[:, 1].clip(max=self.attack.goal.epsilon or np.inf)
        case.image[...], case.history, case.distortion = image, history, history[-1, 1]
        case.status, case.prediction, case.trouble = "success", prediction, None

    def _confirm(
        self, case: Case, problem: Problem, candidate: np.ndarray, logits: np.ndarray
    ) -> int | None:
        """The class that a candidate is taken for, or None unless it is adversarial every time."""
        prediction = None
        for _ in range(REPEATS):
            if self._spare(case) < self.model.cost(1):
                break
            answers = self._answers(case, candidate)
            (scores,) = self.attack.goal.reading.scores(answers, case.aim)
            if discrepancy(_logits(scores, problem), logits):
                self._measure_noise(case, problem)
            if not self.attack.goal.is_reached(scores, problem.label):
                return None
            prediction = self.attack.goal.reading.prediction(answers[0])
            if not case.noise:
                break
        return prediction

    def _measure_noise(self, case: Case, problem: Problem) -> None:
        """Tells a random model from one that depends on its batch, if a query can be spared."""
        if case.noise is None and self._spare(case) >= self._check_cost:
            (again,) = self._ask(case, problem.image[None])
            case.noise = float(discrepancy(*(_logits(s, problem) for s in (problem.scores, again))))

    def _ask(self, case: Case, images: np.ndarray) -> np.ndarray:
        return self.attack.goal.reading.scores(self._answers(case, images), case.aim)

    def _answers(self, case: Case, images: np.ndarray) -> np.ndarray:
        case.queries += self.model.cost(len(images))
        return self.model(images)

    def _spare(self, case: Case) -> int:
        return self.max_queries - case.queries

    def _affordable_steps(self, spent: int) -> int:
        return max(0, self.max_queries - spent - self._check_cost) // self.step_cost

    def _with_steps(self, case: Case, problem: Problem) -> Problem:
        steps = self._affordable_steps(case.queries)
        cautious = self._affordable_steps(case.queries + 2 * REPEATS * self.model.cost(1))
        return problem._replace(
            num_steps=np.int32(steps), cautious_steps=np.int32(max(cautious, -(-steps // 2)))
        )

    def _with_resolution(self, case: Case, problem: Problem) -> Problem:
        """Finds the narrowest probes that survive rounding, at the case's expense."""
        domain = self.attack.domain
        grid_radius = np.float32(min(2 * domain.grid_step, 0.5))
        if not self.attack.feedback.has_narrow_probes:  # It also knows a grid of levels.
            return problem if domain.levels else problem._replace(least_radius=grid_radius)
        if domain.is_integer:
            return problem._replace(least_radius=grid_radius)
        job = self.attack.on(problem)
        points = np.asarray(compiled(begin, job)(job)[0].points)
        at_clean = [_logits(problem.scores, problem)]

        def logits_of(line: np.ndarray) -> np.ndarray:
            line = np.asarray(domain.restrict(line, domain.to_unit(problem.image)))
            logits = _logits(self._ask(case, domain.from_unit(line, problem.image)), problem)
            at_clean.append(logits[0])
            return logits

        spare = self._spare(case) - self.step_cost - self._check_cost
        radius, _ = resolution.measure_least_radius(
            logits_of,
            domain.to_unit(problem.image),
            max(float(resolution.probe_radius(points)), float(grid_radius)),
            max_lines=int(_NOISE_BUDGET_SHARE * spare) // self.model.cost(resolution.LINE_POINTS),
        )
        return problem._replace(
            least_radius=np.float32(max(radius, float(grid_radius))),
            noise=np.float32(discrepancy(at_clean[0], at_clean[-1])),
        )


def _logits(scores: np.ndarray, problem: Problem) -> np.ndarray:
    return np.asarray(_to_logits(scores, problem.are_probabilities))


def _note_oddities(case: Case, findings: Findings, num_steps: int) -> None:
    if findings.flat_steps > num_steps / 2:
        case.trouble = troubles.FLAT_SCORES
    if case.trouble or not findings.is_sorted:
        case.sorted_evidence = 0.0
    elif findings.least_margin < 0.02 * findings.greatest_margin:  # It bounces off 0 if sorted.
        case.sorted_evidence = math.inf


def read_history(trail: np.ndarray, last: int, spent_before: int, step_cost: int) -> np.ndarray:
    """The queries that set a record, up to the confirmed one at position `last`."""
    distortions = trail.ravel()[: last + 1]
    # Anything better than that one failed its check.
    distortions = np.where(distortions < distortions[-1], np.inf, distortions)
    record_before = np.minimum.accumulate(np.append(np.inf, distortions[:-1]))
    (positions,) = np.nonzero(distortions < record_before)
    steps, rows = np.divmod(positions, trail.shape[1])
    return np.stack([spent_before + steps * step_cost + rows + 1, distortions[positions]], axis=1)
