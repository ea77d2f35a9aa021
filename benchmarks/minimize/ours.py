"""`zo.minimize` as a solver, with its networks and without."""

import functools
from typing import Any

import jax
import numpy as np

import zo_l2l_jax as zo
from benchmarks.minimize.peers import Solver
from zo_l2l_jax.minimization.choice import default_name
from zo_l2l_jax.optimizers.minimize.general.network import init_params
from zo_l2l_jax.optimizers.minimize.general.optimizer import general_optimizer
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer


@functools.cache
def untrained(name: str) -> zo.Optimizer:
    """A shipped minimizer with its hand-set rules alone."""
    if name == "quadratic":
        return quadratic_optimizer(None)
    return general_optimizer(init_params(jax.random.key(0)))


def _minimize(problem: Any, budget: int, seed: int, *, is_trained: bool) -> np.ndarray:
    optimizer = None if is_trained else untrained(default_name(len(problem.x0), budget))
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
