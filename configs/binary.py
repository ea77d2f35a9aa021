"""Stochastic binary classification. Variants, which combine:

paper: 10 trials on each of the 10 test data sets.
finetune: experiments.train starts from the `mnist` optimizer.
"""

from ml_collections import ConfigDict

from ._common import base_config, parse_variant, tuned


def get_config(variant: str = "") -> ConfigDict:
    words = parse_variant(variant, "paper", "finetune")
    config = base_config("binary")
    config.binary = {"dimension": 100, "num_examples": 2000, "batch_size": 64}
    config.num_datasets, config.num_trials = 10, 10 if "paper" in words else 3
    config.num_steps = 500
    config.mu = 1e-3
    config.chunk_size = 5  # Problems this small fit a cache side by side.
    config.tuned = tuned(300.0, 6.0, (6.0, 0.9, 0.996), szvr_g=4.0, no_update=4.0, guided_es=0.5)

    config.validation.update(num_problems=50, every=15)
    config.train.update(batch_size=10, input_scale=30.0, unroll=20)
    config.train.update_rnn.update(num_episodes=150, learning_rate=0.015)
    config.train.query_rnn.update(num_episodes=30, learning_rate=0.002)
    if "finetune" in words:
        config.train.init = "mnist"
        config.train.update_scales = (1.0, 3.0, 10.0, 30.0)
    return config
