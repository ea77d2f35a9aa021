"""What fifty known points near the solution save."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import zo_l2l_jax as zo
from benchmarks.cluster import problems
from benchmarks.minimize.runs import markdown

COUNT, BUDGET = 50, 1500
SPREAD = 0.3  # Of each variable about the solution. A cold start lies about 2.5 away along each.
TARGET = 1e-2  # Of the lowest known value.


def costs(name: str, seed: int) -> list[float]:
    """The new evaluations with the known points, from the best of them alone, and from `x0`."""
    fun, x0, solution = problems.load(name, seed)
    points = solution + SPREAD * np.random.default_rng([seed, 2]).normal(size=(COUNT, len(x0)))
    values = np.array(list(map(fun, points)))

    def cost(start: np.ndarray, **options: Any) -> float:
        options |= {"bounds": (problems.LOWER, problems.UPPER), "target": TARGET * values.min()}
        result = zo.minimize(fun, start, max_evals=BUDGET, seed=seed, **options)
        return result.nfev if result.stop_reason == "target" else np.inf

    # The value at the best point is known too, so that start gets it for free.
    return [cost(x0, known=(points, values)), cost(points[values.argmin()]) - 1, cost(x0)]


def table(seeds: Sequence[int]) -> str:
    names = list(problems.FUNCTIONS)
    medians = np.median([[costs(name, seed) for seed in seeds] for name in names], axis=1)
    starts = f"With {COUNT} known points", "From the best of them", "From x0"
    rows = [[start, *(f"{x:g}" for x in row)] for start, row in zip(starts, medians.T, strict=True)]
    return markdown(["New evaluations", *map(problems.label, names)], rows)
