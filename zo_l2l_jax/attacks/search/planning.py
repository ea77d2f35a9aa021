"""One optimizer's search on many inputs: it plans each one's budget, and hands them to a runner."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from zo_l2l_jax.attacks.oracle import Oracle
from zo_l2l_jax.attacks.search import resolution
from zo_l2l_jax.attacks.search.findings import discrepancy
from zo_l2l_jax.attacks.search.guidance import GuidedJob, GuidedRunner
from zo_l2l_jax.attacks.search.job import AttackJob
from zo_l2l_jax.attacks.search.problem import Outcome, Problem, Task
from zo_l2l_jax.attacks.search.runners import CompiledRunner, HostRunner
from zo_l2l_jax.attacks.search.starts import Starts
from zo_l2l_jax.attacks.setup.goal import Goal
from zo_l2l_jax.attacks.setup.inputs import Inputs
from zo_l2l_jax.attacks.setup.options import AttackOptions
from zo_l2l_jax.attacks.setup.screening import Sample
from zo_l2l_jax.core.compilation import compiled
from zo_l2l_jax.core.loops import begin
from zo_l2l_jax.core.optimizer import Optimizer
from zo_l2l_jax.models.scores import are_probabilities, logits_on_host
from zo_l2l_jax.models.surrogate import Surrogate
from zo_l2l_jax.optimizers.attack.white_box import white_box_attacker

_FLAT_QUERIES = 150  # Flat scores get so many: enough for the probes to widen past any rounding.
_LABEL_QUERIES = 40  # A search by labels needs about so many to find the boundary.
_RESOLUTION_SHARE = 0.1  # Of the budget, at most, to measure the model's rounding.
# Gradients get most of a small budget, but no more steps than APGD's runs have in AutoAttack.
_WHITE_BOX_SHARE, _MOST_WHITE_BOX_STEPS = 0.75, 1000


@dataclasses.dataclass
class Search:
    """Searches by "scores" or by "labels".

    Attributes:
      reserve: the queries that it leaves to the checks of each input.
      noise_reserve: those that it leaves besides, if the model turns out to be random.
      starts: for a search by labels, if there are any.
    """

    feedback: str
    inputs: Inputs
    oracle: Oracle
    goal: Goal
    options: AttackOptions
    reserve: int
    noise_reserve: int
    starts: Starts | None

    def __post_init__(self) -> None:
        self._job = AttackJob(self._optimizer(), self.goal, self.inputs.domain)
        inputs, options, oracle = self.inputs, self.options, self.oracle
        self._runner: CompiledRunner | HostRunner
        if self._takes_gradients():
            surrogate = Surrogate(options.surrogate, inputs.given, inputs.domain, inputs.to_model)
            job = GuidedJob(self._job.given, self.goal, inputs.domain)
            self._runner = GuidedRunner(job, oracle, options.chunk_size, surrogate)
        else:
            runner = CompiledRunner if oracle.model.compiled else HostRunner
            self._runner = runner(self._job, oracle, options.chunk_size)

    def shortfall(self, sample: Sample) -> int:
        """How many queries the input lacks for one step and its checks."""
        return max(0, self._runner.step_cost + self.reserve - self.oracle.left(sample.position))

    def needs_labels(self, sample: Sample) -> bool:
        """Whether the clean input's scores show already that they cannot guide this search."""
        is_required = self.options.required_feedback is not None
        has_score = is_required or self.goal.format.has_score(sample.answer, sample.aim)
        is_misled = self.goal.format.contradicts(sample.answer)
        return self.feedback == "scores" and (is_misled or not has_score)

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Takes each task only when the runner has room for it."""
        max_steps = self._steps_for(self.oracle.max_queries - self.oracle.single_cost)
        return self._runner.run(map(self._planned, tasks), max_steps)

    def _optimizer(self) -> Optimizer:
        return self.options.optimizer_for(self.feedback, are_rows=self.inputs.noun == "row")

    def _takes_gradients(self) -> bool:
        has_other_model = self.options.surrogate is not None and not self.options.has_own_gradients
        return has_other_model and self.feedback == "scores"

    def _steps_for(self, queries: int) -> int:
        return max(0, queries - self.reserve) // self._runner.step_cost

    def _own_share(self, steps: int) -> int:
        """Of the steps that the budget still allows."""
        return steps

    def _planned(self, task: Task) -> Task:
        problem = task.problem or self._with_resolution(self._problem(task), task.sample.position)
        left = self.oracle.left(task.sample.position)
        steps = self._own_share(self._steps_for(left))
        cautious = max(self._steps_for(left - self.noise_reserve), math.ceil(steps / 2))
        problem = problem._replace(num_steps=np.int32(steps), cautious_steps=np.int32(cautious))
        if self.feedback == "scores" and task.problem is None and steps > 1:
            problem = self._with_fallback(problem, steps)
        return dataclasses.replace(task, problem=problem)

    def _with_fallback(self, problem: Problem, steps: int) -> Problem:
        """Says when a search by scores gives way to one by labels."""
        half, step_cost = steps // 2, self._runner.step_cost
        if self.options.required_feedback is None:
            flat_limit = min(math.ceil(_FLAT_QUERIES / step_cost), half)
            problem = problem._replace(flat_limit=np.int32(flat_limit))
        # Within a radius only the scores' order counts, so they still guide. Any other optimizer
        # would settle on their boundary, which is not the decision's.
        last = max(half, steps - math.ceil(_LABEL_QUERIES / step_cost))
        first, last = (half, half) if self._job.given.needs.radius else (1, last)
        return problem._replace(contradiction_steps=(np.int32(first), np.int32(last)))

    def _problem(self, task: Task) -> Problem:
        sample, answer_format = task.sample, self.goal.format
        (scores,) = answer_format.scores(sample.answer[None], sample.aim)
        starts = [] if task.start is None else [task.start]
        starts += [] if self.starts is None else self.starts.for_sample(sample)
        return Problem(
            index=np.uint32(self.options.first_index + sample.position),
            image=sample.image,
            aim=np.int32(sample.aim),
            column=np.int32(answer_format.column(sample.answer, sample.aim)),
            scores=scores,
            are_probabilities=np.bool_(are_probabilities(scores)),
            starts=np.stack(starts) if starts else None,
        )

    def _with_resolution(self, problem: Problem, position: int) -> Problem:
        """Finds the narrowest probes that survive rounding, at the input's expense."""
        domain = self.inputs.domain
        clean, grid_radius = domain.to_unit(problem.image), resolution.grid_radius(domain.grid_step)
        has_narrow_probes = self._job.feedback.has_narrow_probes
        if not has_narrow_probes and domain.levels:  # An attacker knows such a grid itself.
            return problem
        if not has_narrow_probes or domain.is_integer:
            return problem._replace(least_radius=np.float32(grid_radius))
        job = self._job.on(problem)
        own_radius = resolution.probe_radius(np.asarray(compiled(begin, job)(job)[0].points))
        at_clean = [logits_on_host(problem.scores, problem.are_probabilities)]

        def logits_of(line: np.ndarray) -> np.ndarray:
            line = domain.from_unit(np.asarray(domain.restrict(line, clean)), problem.image)
            scores = self.goal.format.scores(self.oracle.ask(position, line), int(problem.aim))
            logits = logits_on_host(scores, problem.are_probabilities)
            at_clean.append(logits[0])
            return logits

        spare = self.oracle.left(position) - self._runner.step_cost - self.reserve
        lines = int(_RESOLUTION_SHARE * spare) // self.oracle.model.cost(resolution.LINE_POINTS)
        first_radius = max(float(own_radius), grid_radius)
        radius = resolution.measure_least_radius(logits_of, clean, first_radius, lines)
        return problem._replace(
            least_radius=np.float32(max(radius, grid_radius)),
            noise=np.float32(discrepancy(at_clean[0], at_clean[-1])),
        )


class WhiteBoxSearch(Search):
    """Descends by the model's own gradients, and leaves some queries to a search without them."""

    def _optimizer(self) -> Optimizer:
        return white_box_attacker(None)

    def _takes_gradients(self) -> bool:
        return True

    def _own_share(self, steps: int) -> int:
        return min(math.ceil(_WHITE_BOX_SHARE * (steps - 1)) or 1, _MOST_WHITE_BOX_STEPS)

    def _with_fallback(self, problem: Problem, steps: int) -> Problem:
        """Flat scores are for the next search to deal with."""
        return problem
