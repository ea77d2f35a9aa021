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
    config.mu = 2e-6  # Good steps are near 1e-4, and queries must not cross the kinks of L1.
    config.num_images, config.num_trials = (100, 10) if "paper" in words else (30, 1)
    # ZO-SZVR-G is in no comparison here, and merely borrows the rate of ZO-SGD.
    config.tuned = tuned(0.15, 0.4, (0.4, 0.9, 0.99), szvr_g=0.15, no_update=0.1, guided_es=0.5)

    config.validation.update(num_problems=4, every=15, real_queries=False)
    config.train.update(batch_size=1, input_scale=0.4, update_scales=(0.005,))
    config.train.update_rnn.update(num_episodes=105, learning_rate=0.006)
    config.train.query_rnn.update(num_episodes=45, learning_rate=0.005)
    if "paper" in words:
        config.validation.update(num_problems=20, real_queries=True)
    if "finetune" in words:
        config.train.init = "mnist"
        config.train.update_scales = (0.003, 0.006, 0.012)
        config.train.update_rnn.update(num_episodes=30, learning_rate=0.003)
        config.train.query_rnn.update(num_episodes=15, learning_rate=0.003)
    return config
