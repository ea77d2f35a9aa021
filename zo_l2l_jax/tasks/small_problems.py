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


def sample_small_problem(rng: np.random.Generator, dimension: int) -> Problem:
    shares = np.array(list(_SHARES.values()))
    family = str(rng.choice(list(_SHARES), p=shares / shares.sum()))
    problem = sample_problem(rng, dimension, family)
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
