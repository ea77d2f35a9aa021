"""Where candidate optimizers meet on the same problems, within a budget of evaluations."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zo_l2l_jax.core.options import Options
from zo_l2l_jax.meta.specializing.family import Family
from zo_l2l_jax.meta.specializing.scouting import FittedScout
from zo_l2l_jax.meta.specializing.trial import MILESTONES, Trial
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame
from zo_l2l_jax.pretrained.loader import specialized_optimizer
from zo_l2l_jax.tasks.trajectory import Recipe

WORTH = np.array([0.1, 0.2, 0.35, 0.35])  # Of each milestone.
_SOLVED = 1e-10  # Of the way from the start's value to the best. Runs this close count as equal.


class Candidate(NamedTuple):
    network: Any
    frame: Frame
    scout: FittedScout | None = None

    def params(self, problem: int = -1) -> dict[str, Any]:
        """As a weights file holds them, but with no memory of this problem."""
        params = {"network": self.network, "frame": self.frame._asdict()}
        if self.scout is not None:
            params["scout"] = self.scout.blind_to(problem)._asdict()
        return params


@dataclasses.dataclass
class Arena:
    """Runs candidates, and remembers the best point of each problem.

    Attributes:
      family: the problems.
      settings: the keywords of `specialized_optimizer`.
      options: those of every run.
      x0: the user's start, as a vector.
      rounding: the relative rounding of the values.
      left: the evaluations that remain, if every run so far had taken its whole budget.
      key: the seed's.
      solutions: for each problem that was run, its lowest value and the point that gave it.
    """

    family: Family
    settings: dict[str, Any]
    options: Options
    x0: np.ndarray
    rounding: float
    left: int
    key: jax.Array
    solutions: dict[int, tuple[float, np.ndarray]] = dataclasses.field(default_factory=dict)
    _first_values: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def runs_left(self) -> int:
        return self.left // cost_of_a_run(self.settings["max_evals"])

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, *self.options.bounds) if self.options.bounds else points

    def values(self, problem: int, points: np.ndarray) -> np.ndarray:
        """The values at rows of points. A stochastic loss has the same luck at all, always."""
        self.left -= len(points)
        return self.family.values(problem, self.clip(points), jax.random.fold_in(self.key, problem))

    def run(self, runs: Sequence[tuple[Candidate, int]], draw: int) -> np.ndarray:
        """Each run's values at the milestones. Runs on one problem share their random numbers."""
        key, trials = jax.random.fold_in(self.key, 2**31 + draw), []
        for candidate, problem in runs:
            recipe = Recipe.of(
                specialized_optimizer, params=candidate.params(problem), **self.settings
            )
            trial = Trial(recipe, self.options, jax.random.fold_in(key, problem), self.x0)
            trials.append((problem, trial))
        self.left -= len(runs) * self.settings["max_evals"]
        values = []
        for (_, problem), points in zip(runs, self.family.run(trials), strict=True):
            if problem not in self._first_values:
                self._first_values[problem] = self.values(problem, self.x0[None])[0]
            # Evaluated anew, since a run's own lowest value may be a lucky draw.
            values.append(found := self.values(problem, points))
            if found.min() < self.solutions.get(problem, (np.inf,))[0]:
                self.solutions[problem] = found.min(), self.clip(points[found.argmin()])
        return np.array(values)

    def race(self, candidates: Sequence[Candidate], problems: Sequence[int], draw: int) -> Any:
        """Values of shape (problem, candidate, milestone)."""
        values = self.run([(each, problem) for problem in problems for each in candidates], draw)
        return values.reshape(len(problems), len(candidates), -1)

    def regrets(self, values: np.ndarray, problems: Sequence[int]) -> np.ndarray:
        """For the values of a race, the log of each one's distance from its problem's best.

        Differences between these do not depend on a problem's scale or offset. The distances are
        padded by the median final one, or the winner's would be 0 and outweigh all else.
        """
        regrets = np.zeros_like(values)
        for row, problem in enumerate(problems):
            if (finite := values[row][np.isfinite(values[row])]).size:
                best, worst, first = finite.min(), finite.max(), self._first_values[problem]
                way = abs((first if first < np.inf else worst) - best)
                least = _SOLVED * way + self.rounding * abs(best) + np.finfo(float).tiny
                gaps = np.minimum(values[row] - best, 10 * (worst - best + way + least))
                regrets[row] = np.log(gaps + np.median(gaps[:, -1]) + least)
        return regrets

    def winner(self, candidates: Sequence[Candidate], problems: Sequence[int], draw: int) -> Any:
        """The candidate with the least mean regret."""
        regrets = self.regrets(self.race(candidates, problems, draw), problems)
        return candidates[(regrets @ WORTH).mean(axis=0).argmin()]


def cost_of_a_run(max_evals: int) -> int:
    """With its milestones, and the value of the user's start."""
    return max_evals + len(MILESTONES) + 1
