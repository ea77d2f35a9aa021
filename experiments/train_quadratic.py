"""Meta-trains the quadratic optimizer's descent on random analytic functions.

python -m experiments.train_quadratic --config=quadratic --workdir=DIR
"""

import jax
import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.optimizers.minimize.quadratic.network import Params, init_params
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.analytic import Problem
from zo_l2l_jax.tasks.small_problems import sample_small_problem

from .runtime.config import require_positive
from .runtime.evolving import Runs, evolve, log_losses
from .runtime.launch import launch

_SOLVED = 1e-7


def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `quadratic.safetensors`, which `zo.pretrained` loads by its path."""
    require_positive(config, "budget_factor")

    def draw_runs(rng: np.random.Generator) -> Runs:
        for dimension in config.dimensions:
            key = jax.random.key(rng.integers(2**31))
            budget = np.int32(config.budget_factor * (dimension + 1))
            yield key, sample_small_problem(rng, dimension), budget

    evolve(config, workdir, "quadratic", init_params(jax.random.key(config.seed)), _loss, draw_runs)


def _loss(params: Params, key: jax.Array, problem: Problem, budget: jax.Array) -> jax.Array:
    optimizer = quadratic_optimizer(params, restarts=False)
    losses = log_losses(optimizer, key, problem, budget, _SOLVED)
    # The last value stands for what a longer run would go on to gain.
    return (2 * losses.mean + losses.last) / 3


if __name__ == "__main__":
    launch(main)
