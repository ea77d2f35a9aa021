"""Stochastic binary classification. Variants, which combine:

paper: 10 trials on each of the 10 test data sets.
finetune: experiments.train starts from the `mnist` optimizer.
evolution: the ZO-LSTM is trained on from `binary` by evolution strategies, and those weights run.
"""

from ml_collections import ConfigDict

from ._common import base_config, parse_variant, tuned


def get_config(variant: str = "") -> ConfigDict:
    words = parse_variant(variant, "paper", "finetune", "evolution")
    config = base_config("binary")
    config.binary = {"dimension": 100, "num_examples": 2000, "batch_size": 64}
    config.num_datasets, config.num_trials = 10, 10 if "paper" in words else 3
    config.num_steps = 500
    config.mu = 1e-3
    config.chunk_size = 5  # Problems this small fit a cache side by side.
    config.tuned = tuned(
        300.0, 6.0, (6.0, 0.9, 0.996), szvr_g=150.0, no_update=300.0, guided_es=0.5
    )

    config.validation.update(num_problems=50, every=10)
    # The paper's unroll of 20 learns steps that are a third too short.
    config.train.update(batch_size=5, input_scale=10.0, unroll=100, penalty_weight=0.05)
    config.train.update_rnn.update(num_episodes=80, learning_rate=0.02)
    config.train.query_rnn.update(num_episodes=20, learning_rate=0.002)
    if "finetune" in words:
        config.train.init = "mnist"
        config.train.update_scales = (0.3, 1.0, 3.0, 10.0)
    if "evolution" in words:
        config.weights.zo_lstm = "binary_evolved"
        config.tuned.zo_lstm = {"update_scale": 1.0}
        config.train.init = "binary"
        config.train.evolution = {"num_pairs": 8, "sigma": 0.1, "late_weight": 0.3}
        config.train.batch_size, config.chunk_size = 4, 1
        config.train.update_rnn.update(num_episodes=200, learning_rate=0.02)
        config.train.query_rnn.update(num_episodes=0)
        config.validation.every = 20
    return config
