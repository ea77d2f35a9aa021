"""`zo.minimize` as a solver, with its networks and without."""

import functools
from typing import Any

import numpy as np

import zo_l2l_jax as zo
from benchmarks.minimize.peers import Solver
from zo_l2l_jax.minimization.choice import default_name


@functools.cache
def shipped(name: str, is_trained: bool) -> zo.Optimizer:
    """A shipped minimizer, with its networks or with its hand-set rules alone."""
    return zo.pretrained(name, learned=is_trained)


def _minimize(problem: Any, budget: int, seed: int, *, is_trained: bool) -> np.ndarray:
    optimizer = shipped(default_name(len(problem.x0), budget), is_trained)
    options: dict[str, Any] = {
        "bounds": (problem.lower, problem.upper),
        "optimizer": optimizer,
        "seed": seed,
    }
    return zo.minimize(problem.fun, problem.x0, max_evals=budget, **options).x


OURS: dict[str, Solver] = {
    "ours": functools.partial(_minimize, is_trained=True),
    "ours_untrained": functools.partial(_minimize, is_trained=False),
}
