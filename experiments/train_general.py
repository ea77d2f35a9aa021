"""Meta-trains the general optimizer on random analytic functions.

python -m experiments.train_general --config=general --workdir=DIR
"""

import jax
import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.optimizers.minimize.general.network import Params, init_params
from zo_l2l_jax.optimizers.minimize.general.optimizer import general_optimizer
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.analytic import Problem, sample_problem

from .runtime.config import require_positive
from .runtime.evolving import Runs, evolve, log_losses
from .runtime.launch import launch

_SMALL_DIMENSION = 32
_SOLVED = 1e-9


def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `general.safetensors`, which `zo.pretrained` loads by its path."""
    require_positive(config, "min_budget", "max_budget")

    def draw_runs(rng: np.random.Generator) -> Runs:
        for dimension in config.dimensions:
            # Few variables are often given few evaluations.
            shortest = config.min_budget / (5 if dimension < _SMALL_DIMENSION else 1)
            budget = np.exp(rng.uniform(np.log(shortest), np.log(config.max_budget)))
            budget *= 5 if rng.random() < config.long_run_share else 1
            key = jax.random.key(rng.integers(2**31))
            yield key, sample_problem(rng, dimension), np.int32(budget)

    evolve(config, workdir, "general", init_params(jax.random.key(config.seed)), _loss, draw_runs)


def _loss(params: Params, key: jax.Array, problem: Problem, budget: jax.Array) -> jax.Array:
    return log_losses(general_optimizer(params), key, problem, budget, _SOLVED).last


if __name__ == "__main__":
    launch(main)
