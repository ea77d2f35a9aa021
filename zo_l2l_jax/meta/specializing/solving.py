"""Solving the training problems in waves, each in a frame that is fitted to the waves before it."""

import math

import numpy as np

from zo_l2l_jax.meta.specializing import frames
from zo_l2l_jax.meta.specializing.candidate import Candidate
from zo_l2l_jax.meta.specializing.evaluator import Evaluator, cost_of_a_run
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame

# Rough solutions wander along the directions that the loss hardly sees, and hide the true ones.
# So a few problems solved well are worth more than many solved roughly.
_EVALS_PER_VARIABLE, _FEWEST_PROBLEMS = 20, 16
_FIRST_WAVE = 4  # Problems. Each later wave has twice as many.
_FASTEST_SHRINKING = 0.03  # Of a variable's scale, in one wave.
_OTHER_SIZES = (1e-4, 1e-2, 1e2)  # Of the first steps, for an optimizer that cannot find its own.
_START_PROBLEMS, _START_SOLUTIONS = 8, 4  # On which the starts are compared, and among them.
_START_SHARE = 0.1  # The most that this may take of the evaluations that are left.
_CLEAR_WIN = 0.8  # The share of those problems on which another start must beat the mean.


class Solver:
    """Solves ever more problems, with at most `budget` evaluations in all.

    Attributes:
      frame: along the axes from the best start so far, with steps that are still long.
      units: its first scales, which the user's start and bounds suggest.
    """

    def __init__(
        self, evaluator: Evaluator, first: Candidate, frame: Frame, problems: list[int], budget: int
    ) -> None:
        self._evaluator, self._first, self.frame = evaluator, first, frame
        self._problems, self._budget, self.units = problems, budget, frame.scales
        affordable = budget // min(len(problems), _FEWEST_PROBLEMS) - cost_of_a_run(0)
        ample = _EVALS_PER_VARIABLE * (len(frame.start) + 1)
        self._max_evals = max(evaluator.max_evals, min(ample, affordable))
        # The first wave had no frame to help it, so it goes on from its best points at the end.
        unsolved = [problem for problem in problems if problem not in evaluator.earlier]
        self._queue, self._size = unsolved + unsolved[:_FIRST_WAVE], _FIRST_WAVE
        self._refit()

    @property
    def solved(self) -> list[int]:
        return [problem for problem in self._problems if problem in self._evaluator.solutions]

    @property
    def solutions(self) -> np.ndarray:
        return np.stack([self._evaluator.solutions[problem][1] for problem in self.solved])

    def solve(self, num_waves: float = math.inf) -> None:
        """Goes on for that many waves, or until the problems or the budget run out."""
        evaluator = self._evaluator
        reserve = evaluator.left - self._budget
        if not self.solved and self._first.frame is self.frame:
            self._first = self._with_first_scale(evaluator.left - reserve)
        while num_waves:
            affordable = (evaluator.left - reserve) // cost_of_a_run(self._max_evals)
            size = min(self._size, len(set(self._queue)), affordable)
            if size < 1:
                break
            wave, self._queue = self._queue[:size], self._queue[size:]
            runs = [(self._candidate(problem), problem) for problem in wave]
            evaluator.solve(runs, len(self._queue), self._max_evals)
            self._refit()
            self._size, num_waves = 2 * self._size, num_waves - 1
        self._budget = evaluator.left - reserve

    def fitted(self, points: np.ndarray) -> Frame:
        """The frame in which these points lie about the start like standard normal ones."""
        widths = self.frame.widths()
        # Where most solutions agree, as on a bound, their spread says nothing of the scale.
        agree = np.ptp(frames.without_outliers(points), axis=0) <= 1e-9 * widths
        least = np.where(agree, 1, _FASTEST_SHRINKING) * widths
        return frames.around_solutions(points, self.frame.start, least)

    def _candidate(self, problem: int) -> Candidate:
        if not self.solved:
            return self._first
        start = self._evaluator.solutions.get(problem, (0, self.frame.start))[1]
        return Candidate(self._first.network, self.frame._replace(start=start))

    def _refit(self) -> None:
        if len(self.solved) == 1:
            self.frame = self.frame._replace(start=self.solutions[0])
        elif self.solved:
            # About the old start, so that the steps stay long while the solutions still move.
            scales = frames.evened(self.fitted(self.solutions).widths(), self.units)
            self.frame = self.frame._replace(start=self._best_start(), scales=scales)

    def _with_first_scale(self, spare: int) -> Candidate:
        """Nobody has said how large the variables are, so this tries several sizes."""
        frame, problems = self.frame, self._problems[:2]
        choices = [frame, *(frames.resized(frame, factor) for factor in _OTHER_SIZES)]
        if frame.start.any():
            sizes = np.where(frame.start, np.abs(frame.start) / 2, frame.widths())
            choices.append(frames.along_axes(frame.start, sizes, len(frame.stretches)))
        if 4 * len(choices) * len(problems) * cost_of_a_run(self._evaluator.max_evals) > spare:
            return self._first
        candidates = [self._first._replace(frame=each) for each in choices]
        winner = self._evaluator.winner(candidates, problems, draw=-3)
        self.frame = winner.frame
        return winner

    def _best_start(self) -> np.ndarray:
        """The solutions' mean, unless another point is lower, as with several basins."""
        solutions, solved = self.solutions, self.solved
        mean = frames.without_outliers(solutions).mean(axis=0)
        points = np.stack([mean, self.frame.start, *solutions[:_START_SOLUTIONS]])
        cost = _START_PROBLEMS * len(points)
        if len(solved) < _START_PROBLEMS or cost > _START_SHARE * self._evaluator.left:
            return mean
        # No solution is judged on its own problem.
        judges = list(enumerate(solved))[-_START_PROBLEMS:]
        values = np.array([self._evaluator.values(problem, points) for _, problem in judges])
        is_fair = np.arange(len(points)) - 2 != np.array(judges)[:, :1]
        wins = np.mean(values < values[:, :1], axis=0, where=is_fair)
        return points[wins.argmax() if wins.max() > _CLEAR_WIN else 0]
