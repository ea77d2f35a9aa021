"""Runs a solver within a budget, and keeps the run on disk so that a benchmark resumes."""

import contextlib
import json
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.minimize.constrained_problems import FEASIBILITY, ConstrainedProblem, violation
from benchmarks.minimize.peers import BudgetSpent, Solver
from benchmarks.minimize.s2mpj_problems import Problem
from zo_l2l_jax.core.files import write_atomically
from zo_l2l_jax.core.outcome import Outcome

FORMAT_VERSION = 1
LABELS = {
    "ours": "zo.minimize with networks",
    "ours_untrained": "zo.minimize without networks",
    "cobyqa": "COBYQA",
    "bobyqa": "BOBYQA",
    "cobyla": "COBYLA",
    "nlopt_cobyla": "COBYLA of NLopt",
    "slsqp": "SLSQP",
    "lbfgsb": "L-BFGS-B",
    "nelder_mead": "Nelder-Mead",
    "cma": "CMA-ES",
    "diagonal_cma": "Diagonal CMA-ES",
    "lq_cma": "lq-CMA-ES",
    "pybobyqa": "Py-BOBYQA",
    "cma_with_margin": "CMA-ES with margin",
    "tpe": "TPE",
    "random": "Random search",
}
Run = dict[str, Any]


def run(solver: Solver, problem: Any, budget: int, seed: int, noise: float = 0.0) -> Run:
    """Shows the solver each value times `1 + noise * N(0, 1)`.

    Returns:
      True values only. `progress` holds the count and value of each new best, `luckiest` is the
      value where the solver saw its lowest, and `returned` the value at the point it recommends.
    """
    rng = np.random.default_rng(seed)
    true: list[float] = []
    seen: list[float] = []

    def value_at(x: np.ndarray) -> float:
        value = float(problem.fun(np.clip(x, problem.lower, problem.upper)))
        return value if np.isfinite(value) else np.inf

    def fun(x: np.ndarray) -> float:
        if len(true) == budget:
            raise BudgetSpent
        true.append(value_at(x))
        seen.append(true[-1] * (1 + noise * rng.normal()))
        return seen[-1]

    x, started = None, time.process_time()
    with contextlib.suppress(BudgetSpent), warnings.catch_warnings(action="ignore"):
        x = solver(problem._replace(fun=fun), budget, seed)
    best, luckiest = np.minimum.accumulate(true), true[np.argmin(seen)]
    gains = np.flatnonzero(best < np.append(np.inf, best[:-1]))
    return {
        "format_version": FORMAT_VERSION,
        "dimension": len(problem.x0),
        "start": value_at(problem.x0),
        "progress": [(int(index) + 1, best[index]) for index in gains],
        "luckiest": luckiest,
        "returned": luckiest if x is None else value_at(x),
        "evaluations": len(true),
        "cpu_seconds": time.process_time() - started,
    }


def run_constrained(solver: Solver, problem: ConstrainedProblem, budget: int, seed: int) -> Run:
    """Charges once for each distinct point, and ends as soon as nothing is left to gain.

    Returns:
      What `run` does, with the values of infeasible points taken as infinite, and `start_value`,
      which is the objective at the start, feasible or not.
    """
    outcomes: dict[bytes, Outcome] = {}

    def feasible_value(x: np.ndarray) -> float:
        outcome = outcomes[x.tobytes()] = problem.fun(x)
        return outcome.value if violation(outcome) <= FEASIBILITY else np.inf

    def solve(counted: Problem, budget: int, seed: int) -> None:
        def fun(x: np.ndarray) -> Outcome:
            x = np.clip(np.asarray(x, float), problem.lower, problem.upper)
            is_new = x.tobytes() not in outcomes
            if is_new and counted.fun(x) < np.inf and not problem.has_objective:
                raise BudgetSpent
            return outcomes[x.tobytes()]

        solver(problem._replace(fun=fun), budget, seed)

    record = run(solve, Problem(feasible_value, *problem[1:4]), budget, seed)
    return record | {"start_value": problem.fun(problem.x0).value}


def evaluations_to(goal: float, record: Run) -> float:
    """Infinite if the run never got there."""
    return next((count for count, value in record["progress"] if value <= goal), np.inf)


def seed_of(name: str) -> int:
    return zlib.crc32(name.encode()) // 2 % 100_000


def kept(path: Path, make: Callable[[], Run]) -> Run:
    """Reads the run at `path`, making it first if it is not there."""
    if not path.exists():
        write_atomically(path, json.dumps(make()).encode())
    return json.loads(path.read_bytes())


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
