"""Runs candidate optimizers on the same problems and compares them, within a budget."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.options import Options
from zo_l2l_jax.meta.specializing.candidate import Candidate
from zo_l2l_jax.meta.specializing.earlier import EarlierRun
from zo_l2l_jax.meta.specializing.family import Family
from zo_l2l_jax.meta.specializing.job import TrainingJob
from zo_l2l_jax.pretrained.loader import build_optimizer
from zo_l2l_jax.tasks.trajectory import Recipe

# A run is judged at four milestones, of which the later count for more.
MILESTONE_WEIGHTS = np.array([0.1, 0.2, 0.35, 0.35])
_FIRST_MILESTONE = 1 / 8  # Of the budget. The others follow at equal ratios.
_FIRST_MILESTONE_OF_A_FIT = 3  # Evaluations, since an emulator needs no more.
_SOLVED = 1e-10  # Of the way from the start's value to the best. Runs this close count as equal.
_INSIGNIFICANT = 0.01  # So do sums of squares within this share, which no data could tell apart.
_WORST_GAP = 10  # Times the range of the finite values, for a run that found none.


@dataclasses.dataclass
class Evaluator:
    """Runs candidates, and remembers the best point of each problem.

    Attributes:
      family: the problems.
      settings: the keywords of `specialized_optimizer`.
      options: those of every run.
      x0: the user's start, as a vector.
      rounding: the relative rounding of the values.
      budget: the evaluations that all runs together may make.
      key: the seed's.
      solutions: for each problem that was run, its lowest value and the point that gave it.
      earlier: the evaluations of earlier runs, by their problems.
    """

    family: Family
    settings: dict[str, Any]
    options: Options
    x0: np.ndarray
    rounding: float
    budget: int
    key: jax.Array
    solutions: dict[int, tuple[float, np.ndarray]] = dataclasses.field(default_factory=dict)
    earlier: dict[int, EarlierRun] = dataclasses.field(default_factory=dict)
    _first_values: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def max_evals(self) -> int:
        return self.settings["max_evals"]

    @property
    def left(self) -> int:
        return self.budget - self.family.spent

    @property
    def runs_left(self) -> int:
        return self.left // cost_of_a_run(self.max_evals)

    def recall(self, earlier: dict[int, EarlierRun]) -> None:
        """Takes the best point of each earlier run for its problem's solution."""
        self.earlier = earlier
        for problem, run in earlier.items():
            self.solutions[problem] = run.values[0], run.points[0]

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, *self.options.bounds) if self.options.bounds else points

    def outputs(self, problem: int, points: np.ndarray) -> np.ndarray:
        """At rows of points. A stochastic function has the same luck at all, always."""
        key = jax.random.fold_in(self.key, problem)
        return self.family.outputs(problem, self.clip(points), key)

    def values(self, problem: int, points: np.ndarray) -> np.ndarray:
        """The loss or the sum of squares at rows of points, infinite where it fails."""
        outputs = self.outputs(problem, points)
        with np.errstate(over="ignore"):
            values = np.sum(outputs**2, axis=1) if self.family.least_squares else outputs
        return np.where(np.isfinite(values), values, np.inf)

    def first_value(self, problem: int) -> float:
        """That of the user's start."""
        if problem not in self._first_values:
            self._first_values[problem] = self.values(problem, self.x0[None])[0]
        return self._first_values[problem]

    def solve(self, runs: Sequence[tuple[Candidate, int]], draw: int, max_evals: int) -> None:
        """Runs each candidate on its problem, only for the solution."""
        # Twice the points that a new model of the residuals takes.
        patience = 2 * (len(self.x0) + 1) if self.family.least_squares else np.inf
        self._run(runs, draw, np.full(len(MILESTONE_WEIGHTS), max_evals), patience)

    def compare(self, candidates: Sequence[Candidate], problems: Sequence[int], draw: int) -> Any:
        """Values of shape (problem, candidate, milestone)."""
        first = _FIRST_MILESTONE * self.max_evals
        if self.family.least_squares:
            first = min(first, _FIRST_MILESTONE_OF_A_FIT)
        milestones = np.geomspace(first, self.max_evals, len(MILESTONE_WEIGHTS)).round()
        runs = [(each, problem) for problem in problems for each in candidates]
        return self._run(runs, draw, milestones, np.inf).reshape(len(problems), len(candidates), -1)

    def regrets(self, values: np.ndarray, problems: Sequence[int]) -> np.ndarray:
        """For the values of a comparison, the log of each one's distance from its problem's best.

        Differences between these do not depend on a problem's scale or offset. The distances are
        padded by the median final one, or the winner's would be 0 and outweigh all else.
        """
        regrets = np.zeros_like(values)
        negligible = _INSIGNIFICANT if self.family.least_squares else self.rounding
        for row, problem in enumerate(problems):
            if (finite := values[row][np.isfinite(values[row])]).size:
                best, worst, first = finite.min(), finite.max(), self.first_value(problem)
                way = abs((first if first < np.inf else worst) - best)
                least = _SOLVED * way + negligible * abs(best) + np.finfo(float).tiny
                gaps = np.minimum(values[row] - best, _WORST_GAP * (worst - best + way + least))
                regrets[row] = np.log(gaps + np.median(gaps[:, -1]) + least)
        return regrets

    def winner(self, candidates: Sequence[Candidate], problems: Sequence[int], draw: int) -> Any:
        """The candidate with the least mean regret."""
        regrets = self.regrets(self.compare(candidates, problems, draw), problems)
        return candidates[(regrets @ MILESTONE_WEIGHTS).mean(axis=0).argmin()]

    def _run(
        self, runs: Sequence[tuple[Candidate, int]], draw: int, milestones: Any, patience: float
    ) -> np.ndarray:
        """Each run's values at the milestones. Runs on one problem share their random numbers."""
        key, jobs = jax.random.fold_in(self.key, 2**31 + draw), []
        changes: Any = {
            "max_evals": int(milestones[-1]),
            "num_residuals": self.family.num_residuals,
        }
        options = dataclasses.replace(self.options, **changes)
        for candidate, problem in runs:
            recipe = Recipe.of(_optimizer, params=candidate.params(problem), **self.settings)
            ends = np.float32(milestones), np.float32(patience)
            job = TrainingJob(recipe, options, jax.random.fold_in(key, problem), self.x0, *ends)
            jobs.append((problem, job))
        values = []
        for (_, problem), points in zip(runs, self.family.run(jobs), strict=True):
            # Evaluated anew, since a run's own lowest value may be a lucky draw.
            points, rows = np.unique(points, axis=0, return_inverse=True)
            found = self.values(problem, points)
            values.append(found[rows.ravel()])
            if found.min() < self.solutions.get(problem, (np.inf,))[0]:
                self.solutions[problem] = found.min(), self.clip(points[found.argmin()])
        return np.array(values)


def cost_of_a_run(max_evals: int) -> int:
    """At most, with its milestones and the value of the user's start."""
    return max_evals + len(MILESTONE_WEIGHTS) + 1


def _optimizer(params: dict[str, Any], base: str, max_evals: int, **settings: Any) -> Any:
    if "frame" not in params:
        return build_optimizer(base, params["network"], settings)
    return build_optimizer(
        "specialized", params, {"base": base, "max_evals": max_evals, **settings}
    )
