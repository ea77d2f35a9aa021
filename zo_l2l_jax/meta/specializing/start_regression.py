"""Fitting the regression from the training problems' values at landmarks to their solutions."""

import itertools
from typing import NamedTuple

import numpy as np

from zo_l2l_jax.optimizers.minimize.specialized.start_regression import StartRegression

_KERNEL_WIDTHS = (0.3, 1.0, 3.0, 10.0)  # Beside the median squared distance between two problems.
_RIDGES = (1e-3, 1e-2, 1e-1, 1.0)


class FittedRegression(NamedTuple):
    """A regression, with the inverse of its kernel matrix and the problems of its rows."""

    regression: StartRegression
    inverse: np.ndarray
    problems: list[int]

    @property
    def misses(self) -> np.ndarray:
        """How far each solution lies from the start that the other problems alone predict."""
        return self.regression.weights / np.diag(self.inverse)[:, None]

    def blind_to(self, problem: int) -> StartRegression:
        """The one that was fitted without this problem, whose solution it would else recall."""
        if problem not in self.problems:
            return self.regression
        row = self.problems.index(problem)
        weights = self.regression.weights - np.outer(self.inverse[row], self.misses[row])
        return self.regression._replace(weights=weights)


def covering(values: np.ndarray, count: int) -> list[int]:
    """Columns such that each row has one among its lowest. They are chosen one by one."""
    ranks = values.argsort(axis=1).argsort(axis=1)
    chosen: list[int] = []
    best = np.full(len(values), np.inf)
    for _ in range(count):
        totals = np.minimum(best[:, None], ranks).sum(axis=0)
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        best = np.minimum(best, ranks[:, chosen[-1]])
    return chosen


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def fit_regression(
    landmarks: np.ndarray, values: np.ndarray, offsets: np.ndarray, problems: list[int]
) -> FittedRegression:
    """Chooses the kernel that best predicts each problem's offset from the others'.

    Args:
      landmarks: the points.
      values: each problem's values there.
      offsets: each problem's solution, less the usual start.
      problems: their numbers.
    """
    usual = np.nan_to_num(np.median(values, axis=0), posinf=0)
    spread = np.nan_to_num(np.median(np.abs(values - usual), axis=0), posinf=1)
    blank = StartRegression(landmarks, usual, np.where(spread > 0, spread, 1), None, None, None)
    known = np.array([blank.features(row) for row in values])
    sizes = np.sqrt(np.mean(offsets**2, axis=0)) + np.finfo(float).tiny
    fits = []
    for half, width, ridge in itertools.product(np.eye(2), _KERNEL_WIDTHS, _RIDGES):
        emphasis = np.repeat(half, len(landmarks))
        distance = np.median((known[:, None] - known) ** 2 @ emphasis) or 1.0
        regression = blank._replace(emphasis=emphasis / (width * distance), known=known)
        kernel = np.array([regression.kernel(row) for row in known])
        inverse = np.linalg.inv(kernel + ridge * np.eye(len(known)))
        fits.append(
            FittedRegression(regression._replace(weights=inverse @ offsets), inverse, problems)
        )
    return min(fits, key=lambda fit: np.linalg.norm(fit.misses / sizes, axis=1).mean())
