"""The sets of least-squares problems: two to develop on, and two to test on."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.least_squares import nist
from benchmarks.minimize import s2mpj_problems

Residuals = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 1e-5  # Of the way from the start's sum of squares to the least known.
NIST_TOLERANCE = 1e-4  # Of the certified sum.
_MOST_VARIABLES = 100


class Problem(NamedTuple):
    """It is solved at a sum of squares of `goal` or less. None means that no minimum is known."""

    name: str
    residuals: Residuals
    x0: np.ndarray
    goal: float | None
    lower: Any = -np.inf
    upper: Any = np.inf


def goal_between(start: float, least: float) -> float:
    """Moré and Wild's test of convergence."""
    return least + TOLERANCE * (start - least)


def from_nist(folder: Path) -> Iterator[Problem]:
    for name in nist.MODELS:
        dataset = nist.load(folder, name)
        goal = dataset.sum_of_squares * (1 + NIST_TOLERANCE)
        for number, start in enumerate(dataset.starts, 1):
            yield Problem(f"{name}-{number}", dataset.residuals, start, goal)


def from_cutest() -> Iterator[Problem]:
    """The problems of the development half that are sums of squares."""
    for name in s2mpj_problems.names("development"):
        if problem := s2mpj_problems.load_residuals(name):
            yield Problem(name, problem.fun, problem.x0, None, problem.lower, problem.upper)


def from_optimagic(collection: str) -> Iterator[Problem]:
    """Moré and Wild's 53 problems, or those of Cartis and Roberts up to 100 variables."""
    from optimagic.benchmarking.cartis_roberts import CARTIS_ROBERTS_PROBLEMS
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    entries: dict[str, Any]
    entries = MORE_WILD_PROBLEMS if collection == "more_wild" else CARTIS_ROBERTS_PROBLEMS
    for name, entry in entries.items():
        x0 = np.array(entry["start_x"], float)
        # optimagic has added this one to Moré and Wild's.
        if len(x0) <= _MOST_VARIABLES and name != "brown_almost_linear_medium":
            start = float(np.sum(np.square(entry["fun"](x0))))
            least = entry["solution_criterion"]
            goal = None if least is None else goal_between(start, least)
            yield Problem(name, entry["fun"], x0, goal)
