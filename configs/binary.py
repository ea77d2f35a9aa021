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
    config.tuned = tuned(4.0, 8.0, (8.0, 0.9, 0.996), szvr_g=4.0, no_update=4.0, guided_es=0.5)

    config.train.update(batch_size=4, input_scale=30.0)
    if "finetune" in words:
        config.train.init = "mnist"
        config.train.update_scales = (1.0, 3.0, 10.0, 30.0)
    return config
