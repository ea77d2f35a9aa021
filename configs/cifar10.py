"""The CIFAR-10 attack. Variants, which combine:

paper: 100 images and 10 trials, and validation with real queries.
finetune: experiments.train starts from the `mnist` optimizer.
"""

from ml_collections import ConfigDict

from ._common import attack_config, parse_variant, tuned


def get_config(variant: str = "") -> ConfigDict:
    words = parse_variant(variant, "paper", "finetune")
    config = attack_config("cifar10", default_source="download", distortion_weight=0.25)
    config.num_queries = 50
    config.mu = 3e-5
    config.num_images, config.num_trials = (100, 10) if "paper" in words else (30, 1)
    config.tuned = tuned(4.0, 8.0, (8.0, 0.9, 0.996), szvr_g=4.0, no_update=4.0, guided_es=0.5)

    config.validation.update(num_problems=4, every=10, real_queries=False)
    config.train.update_scales = (0.1,)
    config.train.update_rnn.num_episodes = 50
    config.train.query_rnn.num_episodes = 30
    if "paper" in words:
        config.validation.update(num_problems=20, real_queries=True)
    if "finetune" in words:
        config.train.init = "mnist"
        config.train.update_scales = (0.03, 0.1, 0.2, 0.4, 1.0)
    return config
