"""Meta-trains the general optimizer on random analytic functions.

python -m experiments.train_general --config=configs/general.py --workdir=DIR
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from zo_l2l_jax.core.step import full_precision
from zo_l2l_jax.meta.evolution import evolution_gradient, log_loss
from zo_l2l_jax.optimizers.general.network import Params, init_params
from zo_l2l_jax.pretrained.format import save_weights
from zo_l2l_jax.runtime.workdir import Workdir
from zo_l2l_jax.tasks.analytic import Problem, sample_problem

from .runtime.config import require_positive
from .runtime.launch import launch
from .runtime.training import Metrics, run_training

_TRAINING, _VALIDATION = range(2)  # Separate streams of problems.
_SMALL_DIMENSION = 32

State = tuple[Params, Any]


@full_precision()
def main(config: ConfigDict, workdir: Workdir) -> None:
    """Writes `general.safetensors`, which `zo.pretrained` loads by its path."""
    require_positive(
        config, "num_rounds", "min_budget", "max_budget", "num_pairs", "sigma", "learning_rate"
    )
    require_positive(config, "validation_rounds", "validate_every")
    schedule = optax.cosine_decay_schedule(config.learning_rate, config.num_rounds, alpha=0.05)
    adam = optax.adamw(schedule, b1=0.8, weight_decay=config.weight_decay)

    @jax.jit
    def descend(state: State, gradients: list[Params]) -> State:
        params, adam_state = state
        total = jax.tree.map(lambda *leaves: sum(leaves), *gradients)
        updates, adam_state = adam.update(total, adam_state, params)
        return optax.apply_updates(params, updates), adam_state

    def advance(state: State, index: int) -> tuple[State, Metrics]:
        estimates = [
            evolution_gradient(state[0], *run, sigma=config.sigma, num_pairs=config.num_pairs)
            for run in _draw_runs(config, _TRAINING, index)
        ]
        gradients, losses = zip(*estimates, strict=True)
        return descend(state, list(gradients)), {"log_loss": np.mean(losses)}

    untrained = init_params(jax.random.key(config.seed))
    untrained_losses = _validation_losses(config, untrained)

    def validate(state: State) -> Metrics:
        change = _validation_losses(config, state[0]) - untrained_losses
        return {
            "score": np.tanh(change).mean(),  # Bounded, so that no one problem decides.
            "better_than_untrained": np.mean(change < 0),
            "worse_than_untrained": np.mean(change > 0),
            "median_loss_ratio": np.exp(np.median(change)),
        }

    trained = run_training(
        workdir,
        "general",
        (untrained, adam.init(untrained)),
        advance,
        num_rounds=config.num_rounds,
        validate=validate,
        validate_every=config.validate_every,
    )
    if workdir.is_writer:
        path = workdir.path / "general.safetensors"
        save_weights(path, trained.state[0], kind="general", settings={})
    workdir.write_results({"round": trained.round, "validation": validate(trained.state)})


def _draw_runs(
    config: ConfigDict, stream: int, index: int
) -> Iterator[tuple[jax.Array, Problem, np.int32]]:
    """Yields the key, the problem and the budget of each run of one round."""
    rng = np.random.default_rng([config.seed, stream, index])
    for dimension in config.dimensions:
        # Few variables are often given few evaluations.
        shortest = config.min_budget / (5 if dimension < _SMALL_DIMENSION else 1)
        budget = np.exp(rng.uniform(np.log(shortest), np.log(config.max_budget)))
        budget *= 5 if rng.random() < config.long_run_share else 1
        yield jax.random.key(rng.integers(2**31)), sample_problem(rng, dimension), np.int32(budget)


def _validation_losses(config: ConfigDict, params: Params) -> np.ndarray:
    rounds = (_draw_runs(config, _VALIDATION, index) for index in range(config.validation_rounds))
    return np.array([jax.jit(log_loss)(params, *run) for runs in rounds for run in runs])


if __name__ == "__main__":
    launch(main)
