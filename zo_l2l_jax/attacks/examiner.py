"""The queries before and after a search: is the image worth attacking, and did it work?"""

import dataclasses

import jax
import numpy as np

from zo_l2l_jax.attacks import loops, resolution
from zo_l2l_jax.attacks.domain import Domain
from zo_l2l_jax.attacks.labels import check_class_exists
from zo_l2l_jax.attacks.scores import are_probabilities, to_logits
from zo_l2l_jax.attacks.search import NUM_CANDIDATES, Findings, Problem, Search
from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.models.model import Model

_NOISE_BUDGET_SHARE = 0.1
_to_logits = jax.jit(to_logits)


@dataclasses.dataclass
class Case:
    """The record of one image; `AttackResult` explains the fields."""

    label: int
    prediction: int
    status: str
    queries: int
    distortion: float = np.inf
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 2)))
    trouble: str | None = None  # Why the attack failed, if it is something to warn of.


@dataclasses.dataclass
class Examiner:
    """Opens and closes each image's case, and keeps its queries within the budget."""

    search: Search
    model: Model
    domain: Domain
    max_queries: int

    def __post_init__(self) -> None:
        if self.max_queries < self.model.cost(1):
            raise InputError(
                f"max_queries is {self.max_queries}, but one batch of this model takes "
                f"{self.model.cost(1)} queries. Raise max_queries."
            )
        self._step_cost = self.model.cost(self.search.optimizer.num_points)
        self._check_cost = NUM_CANDIDATES * self.model.cost(1)
        self.max_steps = self._affordable_steps(spent=self.model.cost(1))

    def open(
        self, index: int, image: np.ndarray, label: int | None, target: int | None
    ) -> tuple[Case, Problem | None]:
        """Scores the clean image. There is a problem to search only if it can be attacked."""
        (scores,) = self.model(image[None])
        if np.isnan(scores).any():
            raise InputError(
                f"The model returned NaN for image {index}. If it wants another range, set "
                "preprocess=."
            )
        prediction = int(scores.argmax())
        label = prediction if label is None else label
        goal = label if target is None else target
        check_class_exists(label, len(scores), "labels")
        check_class_exists(goal, len(scores), "targets")
        case = Case(label, prediction, "failure", queries=self.model.cost(1))
        if prediction != label or target == label:
            case.status = "misclassified" if prediction != label else "is_target"
            return case, None
        if self.max_steps == 0:
            needed = case.queries + self._step_cost + self._check_cost
            case.trouble = f"one step and its checks take {needed} queries. Raise max_queries."
            return case, None

        probabilities = np.bool_(are_probabilities(scores))
        problem = Problem(np.uint32(index), image, np.int32(goal), scores, probabilities)
        radius = np.float32(self._least_radius(case, problem))
        steps = np.int32(self._affordable_steps(case.queries))
        return case, problem._replace(least_radius=radius, num_steps=steps)

    def close(
        self, case: Case, problem: Problem, findings: Findings, trail: np.ndarray
    ) -> np.ndarray:
        """Returns the first candidate that is adversarial when asked alone, else the original."""
        spent_before = case.queries
        case.queries += int(findings.steps) * self._step_cost
        if findings.flat_steps > findings.steps / 2:
            case.trouble = (
                "the model's scores hardly ever changed. They may be rounded or saturated: "
                "return float32 logits."
            )
        checked = set()
        for image, distortion, position in zip(
            findings.images, findings.distortions, findings.positions, strict=True
        ):
            if not np.isfinite(distortion) or position in checked:
                continue
            checked.add(position)
            candidate = self.domain.from_unit(image[None], problem.image)
            (scores,) = self.model(candidate)
            case.queries += self.model.cost(1)
            if self._is_adversarial(scores, problem.goal):
                case.status, case.trouble = "success", None
                case.prediction, case.distortion = int(scores.argmax()), float(distortion)
                case.history = self._history(trail, position, spent_before)
                return candidate[0]
            case.trouble = (
                "what was adversarial in a batch was not when asked alone. Turn off the model's "
                "dropout, batch statistics and other noise."
            )
        return problem.image

    def _is_adversarial(self, scores: np.ndarray, goal: int) -> bool:
        """A tie is no win: it depends on who breaks it."""
        best_other = np.delete(scores, goal).max()
        return scores[goal] > best_other if self.search.targeted else scores[goal] < best_other

    def _history(self, trail: np.ndarray, last: int, spent_before: int) -> np.ndarray:
        """The queries that set a record, up to the confirmed one at position `last`."""
        distortions = trail.ravel()[: last + 1]
        # Anything better than that one failed its check.
        distortions = np.where(distortions < distortions[-1], np.inf, distortions)
        record_before = np.minimum.accumulate(np.append(np.inf, distortions[:-1]))
        (positions,) = np.nonzero(distortions < record_before)
        steps, rows = np.divmod(positions, trail.shape[1])
        queries = spent_before + steps * self._step_cost + rows + 1
        return np.stack([queries, distortions[positions]], axis=1)

    def _affordable_steps(self, spent: int) -> int:
        return max(0, self.max_queries - spent - self._check_cost) // self._step_cost

    def _least_radius(self, case: Case, problem: Problem) -> float:
        """The narrowest probes that survive rounding. Measuring that is charged to the case."""
        grid_radius = min(2 * self.domain.grid_step, 0.5)
        if self.search.is_learned:  # Its probes are wide, and it may know the grid.
            return 0.0 if self.domain.levels else grid_radius
        if self.domain.is_integer:
            return grid_radius
        points = loops.first_points(self.search, self.domain, problem)

        def logits_of(points: np.ndarray) -> np.ndarray:
            scores = self.model(self.domain.from_unit(points, problem.image))
            return np.asarray(_to_logits(scores, problem.are_probabilities))

        line_cost = self.model.cost(resolution.LINE_POINTS)
        spare = self.max_queries - case.queries - self._step_cost - self._check_cost
        radius, lines = resolution.measure_least_radius(
            logits_of,
            self.domain.to_unit(problem.image),
            max(float(resolution.probe_radius(points)), grid_radius),
            max_lines=int(_NOISE_BUDGET_SHARE * spare) // line_cost,
        )
        case.queries += lines * line_cost
        return max(radius, grid_radius)
