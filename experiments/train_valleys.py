"""Meta-trains the quadratic optimizer's choice among valleys, on random rugged functions.

python -m experiments.train_valleys --config=valleys --workdir=DIR
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from zo_l2l_jax.optimizers.minimize.quadratic.network import Params, init_valley_params
from zo_l2l_jax.optimizers.minimize.quadratic.optimizer import quadratic_optimizer
from zo_l2l_jax.pretrained.loader import optimizer_weights
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.analytic import Problem
from zo_l2l_jax.tasks.small_problems import sample_rugged_problem

from .runtime.evolving import Runs, evolve, log_losses
from .runtime.launch import launch

_SOLVED = 1e-3  # Coarse, so that the valley counts for more than its last digits.


def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `quadratic.safetensors`, with the descent's network as it was in `config.descent`."""
    descent = optimizer_weights(config.descent, "quadratic").params

    def draw_runs(rng: np.random.Generator) -> Runs:
        for dimension in config.dimensions:
            key = jax.random.key(rng.integers(2**31))
            budget = np.int32(rng.uniform(*config.budget_factors) * (dimension + 1))
            yield key, sample_rugged_problem(rng, dimension), budget

    def loss(params: Params, key: jax.Array, problem: Problem, budget: jax.Array) -> jax.Array:
        return log_losses(quadratic_optimizer(descent | params), key, problem, budget, _SOLVED).last

    untrained = init_valley_params(jax.random.key(config.seed))
    evolve(config, workdir, "quadratic", untrained, loss, draw_runs, descent, _in_turn)


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, every step would pay for a survey and a restart."""
    return functools.partial(jax.lax.map, function)


if __name__ == "__main__":
    launch(main)
