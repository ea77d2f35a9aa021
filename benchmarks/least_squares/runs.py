"""One run of a solver, in which every call of the residuals counts."""

import contextlib
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.least_squares.peers import Solver
from benchmarks.least_squares.problems import Problem
from benchmarks.minimize.peers import BudgetSpent
from benchmarks.minimize.runs import FORMAT_VERSION, Run, kept, seed_of


def run(solver: Solver, problem: Problem, budget: int, noise: float = 0.0) -> Run:
    """Shows the solver each residual times `1 + noise * N(0, 1)`, until the problem is solved.

    Returns:
      As `progress`, the count and the true sum of squares of each new best point.
    """
    seed = seed_of(problem.name)
    rng = np.random.default_rng(seed)
    progress: list[tuple[int, float]] = []
    count = 0

    def residuals(x: np.ndarray) -> np.ndarray:
        nonlocal count
        least = progress[-1][1] if progress else np.inf
        if count == budget or least <= (problem.goal or -np.inf):
            raise BudgetSpent
        count += 1
        true = np.ravel(problem.residuals(np.clip(x, problem.lower, problem.upper)))
        if true @ true < least:
            progress.append((count, float(true @ true)))
        return true * (1 + noise * rng.normal(size=len(true)))

    started = time.process_time()
    gave_up = contextlib.suppress(BudgetSpent, np.linalg.LinAlgError)
    with gave_up, warnings.catch_warnings(action="ignore"):
        solver(problem._replace(residuals=residuals), budget, seed)
    return {
        "format_version": FORMAT_VERSION,
        "progress": progress,
        "evaluations": count,
        "cpu_seconds": time.process_time() - started,
    }


def kept_run(
    workdir: Path, name: str, solver: Solver, problem: Problem, budget: int, noise: float
) -> Run:
    """Reads the run of the solver `name` from `workdir`, making it first if it is not there."""
    path = workdir / f"noise={noise}" / name / f"{problem.name}.json"
    return kept(path, lambda: run(solver, problem, budget, noise))
