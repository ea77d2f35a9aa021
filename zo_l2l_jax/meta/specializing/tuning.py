"""Choosing a frame's start, shape and size by comparing runs on the training problems."""

import functools

import numpy as np

from zo_l2l_jax.meta.specializing import frames
from zo_l2l_jax.meta.specializing.candidate import Candidate
from zo_l2l_jax.meta.specializing.evaluator import Evaluator
from zo_l2l_jax.meta.specializing.solving import Solver
from zo_l2l_jax.meta.specializing.start_regression import FittedRegression, covering, fit_regression
from zo_l2l_jax.optimizers.minimize.specialized.frame import Frame

# The first steps, beside the distance that is expected to a solution. A model of the residuals
# holds farther out than one of a loss.
FIRST_SIZE, FIRST_SIZE_OF_A_FIT = 0.4, 1.0
_OTHER_SIZES = (0.15, 0.4, 2.5)
_MOST_PROBLEMS = 16  # In one comparison.
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 4, 12
_EVALS_PER_LANDMARK, _PROBLEMS_PER_LANDMARK = 12, 3
_CURVATURE_PROBLEMS, _CURVATURE_STEP = 8, 0.05  # The step is a share of the solutions' spread.


def tuned(evaluator: Evaluator, solver: Solver, plain: Candidate, reserve: int) -> Candidate:
    """Chooses whether to predict the start, then the frame's shape, then its size.

    It leaves `reserve` runs unspent. Residuals show their curvature at once, and an emulator
    predicts their start better, so for them it chooses only the size.
    """
    solved = solver.solved

    def best_of(choices: list[Candidate], share: float, draw: int) -> Candidate:
        count = min(int(share * (evaluator.runs_left - reserve)) // len(choices), _MOST_PROBLEMS)
        if count < 1 or len(choices) == 1:
            return choices[0]
        return evaluator.winner(choices, np.resize(solved[::-1], count).tolist(), draw)

    def with_frame(candidate: Candidate, frame: Frame, size: float) -> Candidate:
        return candidate._replace(frame=frames.resized(frame, size))

    best, spread = plain, solver.fitted(solver.solutions)
    offsets = solver.solutions - spread.start
    if not evaluator.family.least_squares:
        if regression := _regression(evaluator, solver, evaluator.runs_left - reserve):
            # Its frame follows the solutions' offsets from where their runs would start.
            narrow = solver.fitted(spread.start + regression.misses)
            predicting = with_frame(plain._replace(regression=regression), narrow, FIRST_SIZE)
            if best_of([plain, predicting], share=0.2, draw=-1) is predicting:
                best, spread, offsets = predicting, narrow, regression.misses
        axes = frames.along_axes(spread.start, spread.widths(), len(solver.frame.stretches))
        shapes = [spread, axes] if len(axes.stretches) else [axes, spread]
        runs = (evaluator.runs_left - reserve) // 4
        shapes += _by_curvature(evaluator, spread, solved, offsets, runs)
        best = best_of([with_frame(best, each, FIRST_SIZE) for each in shapes], share=0.5, draw=-2)
    assert best.frame is not None
    sized = [with_frame(best, best.frame, factor) for factor in _OTHER_SIZES]
    return best_of([best, *sized], share=1, draw=-4)


def _regression(evaluator: Evaluator, solver: Solver, runs: int) -> FittedRegression | None:
    """One whose landmarks are some of the solutions, if there is enough to fit it."""
    solved, solutions, start = solver.solved, solver.solutions, solver.frame.start
    count = min(evaluator.max_evals // _EVALS_PER_LANDMARK, len(solved) // _PROBLEMS_PER_LANDMARK)
    count = min(count, _MOST_LANDMARKS)
    choices = np.stack([start, *solutions[: _PROBLEMS_PER_LANDMARK * count - 1]])
    if count < _FEWEST_LANDMARKS or 2 * len(choices) * len(solved) > runs * evaluator.max_evals:
        return None
    values = np.array([evaluator.values(problem, choices) for problem in solved])
    chosen, offsets = covering(values, count), frames.without_outliers(solutions - start)
    return fit_regression(choices[chosen], values[:, chosen], offsets, solved)


def _by_curvature(
    evaluator: Evaluator, frame: Frame, solved: list[int], offsets: np.ndarray, runs: int
) -> list[Frame]:
    """Frames that make the loss ever rounder. Each is measured in the one before it."""
    size = len(frame.start)
    found: list[Frame] = []
    affordable = max(runs, 0) * evaluator.max_evals // (2 * frames.curvature_cost(size))
    for _ in range(2 * (1 < size <= frames.MOST_DIRECTIONS)):
        measured = [
            frames.log_curvature(
                functools.partial(evaluator.values, problem),
                frame._replace(start=evaluator.solutions[problem][1]),
                _CURVATURE_STEP,
            )
            for problem in solved[: min(affordable, _CURVATURE_PROBLEMS)]
        ]
        if logs := [each for each in measured if each is not None]:
            mean = np.mean(logs, axis=0)
            if not found:
                found.append(frames.rounded(frame, mean / 2, offsets))
            frame = frames.rounded(frame, mean, offsets)
            found[1:] = [frame]
    return found
