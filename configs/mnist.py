"""The MNIST attack. Variants, which combine as in `mnist:reference,paper`:

paper: 100 images and 10 trials.
cheng: Cheng et al.'s victim.
reference: the authors' victim and images, from the folder $ZO_L2L_SHARED.
authors: the baselines at the authors' settings rather than ours.
"""

import os

from ml_collections import ConfigDict

from zo_l2l_jax import InputError

from ._common import attack_config, parse_variant, tuned


def get_config(variant: str = "") -> ConfigDict:
    words = parse_variant(variant, "paper", "cheng", "reference", "authors")
    config = attack_config("mnist", default_source="embedded", distortion_weight=0.1)
    config.optimizers += ("attacker",)
    config.num_images, config.num_trials = (100, 10) if "paper" in words else (20, 1)
    config.tuned = tuned(6.0, 8.0, (10.0, 0.9, 0.996), szvr_g=2.0, no_update=4.0, guided_es=0.9)
    config.train.update_rnn.update(num_episodes=160, learning_rate=0.005)
    config.train.query_rnn.update(num_episodes=96, learning_rate=0.004)
    config.validation.every = 16

    if "cheng" in words:
        config.victim = "mnist_cheng"
        config.validation.update(num_problems=6, real_queries=False)
        config.tuned.zo_signsgd.delta, config.tuned.zo_adam.b2 = 10.0, 0.999
    if "reference" in words:
        folder = os.environ.get("ZO_L2L_SHARED")
        if not folder:
            raise InputError("Set ZO_L2L_SHARED to the reference folder; see docs/paper/data.md.")
        config.victim = f"{folder}/reference/mnist_victim.safetensors"
        config.data.split_file = f"{folder}/reference/mnist_split.json"
        config.data.dir = f"{folder}/data/mnist"
        config.tuned = tuned(10.0, 8.0, (8.0, 0.9, 0.999), szvr_g=3.0, no_update=6.0, guided_es=0.9)
    if "authors" in words:
        config.tuned.zo_sgd.delta, config.tuned.zo_signsgd.delta = 4.0, 8.0
        config.tuned.zo_adam.update(delta=8.0, b1=0.9, b2=0.996)
    return config
