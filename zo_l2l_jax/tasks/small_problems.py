"""Random analytic functions of few variables, on which the quadratic optimizer is trained.

Beside those of `analytic.sample_problem`, more of them are smooth, noisy, bounded or badly scaled.
"""

import jax
import numpy as np

from zo_l2l_jax.tasks.analytic import Problem, sample_problem

_SHARES = {
    "bowl": 1,
    "lopsided": 0.5,
    "valley": 3,
    "creased": 0.5,
    "flat_bottomed": 1.5,
    "two_basins": 0.5,
    "wells": 1,
    "polynomial_fit": 3,
    "decay_fit": 2,
    "likelihood": 1.5,
}
# The last two have one valley, so that leaving it has a price.
_RUGGED_SHARES = {
    "craters": 3,
    "wave_fit": 3,
    "rippled": 1.5,
    "rough": 1,
    "wells": 1,
    "terraced": 0.5,
    "valley": 1,
    "decay_fit": 1,
}


def sample_rugged_problem(rng: np.random.Generator, dimension: int) -> Problem:
    """Most have many minima, half have bounds, and none has noise. The least value is above 0."""
    problem = _sample(rng, dimension, _RUGGED_SHARES)
    changes = {"noise": 0.0, "floor": np.exp(rng.uniform(-4, 0)), "power": 1.0}
    changes["bound"] = np.abs(problem.optimum).max() + 0.5 if rng.random() < 0.5 else np.inf
    changes["step_size"] = np.exp(rng.normal(-0.2, 0.4))
    return problem._replace(**jax.tree.map(np.float32, changes))


def sample_small_problem(rng: np.random.Generator, dimension: int) -> Problem:
    problem = _sample(rng, dimension, _SHARES)
    changes = {"power": problem.power if rng.random() < 0.25 else 1.0, "noise": 0.0}
    changes["step_size"] = np.exp(rng.normal(-0.3, 1.3))
    if rng.random() < 0.3:
        changes["noise"] = np.exp(rng.uniform(-6, -3))
        changes["floor"] = np.exp(rng.uniform(-6, 1)) * (rng.random() < 0.6)
    if rng.random() < 0.25:
        # The same landscape, with its variables measured in other units.
        scales = np.exp(rng.normal(size=dimension) * rng.uniform(0.5, 2.5))
        changes |= {"optimum": problem.optimum * scales, "units": problem.units / scales}
        changes |= {"bound": np.inf, "wall": np.inf}
    return problem._replace(**jax.tree.map(np.float32, changes))


def _sample(rng: np.random.Generator, dimension: int, by_family: dict[str, float]) -> Problem:
    shares = np.array(list(by_family.values()))
    family = str(rng.choice(list(by_family), p=shares / shares.sum()))
    return sample_problem(rng, dimension, family)
