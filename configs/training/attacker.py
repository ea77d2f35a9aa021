"""Meta-training of the shipped attacker, for experiments.train_attacker."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = ConfigDict()
    config.seed = 0
    # Holds <name>/victim.safetensors for each victim below; see attacker_victims.py.
    config.victims_dir = "runs/attacker-victims"
    config.mnist = {
        "source": "",
        "dir": "",
        "victims": ("mnist_a", "mnist_b", "mnist_c"),
        "batch_size": 2,
        "durations": (2, 2, 2, 2, 3, 4, 10),
        "validation_victim": "mnist",
        "num_validation_images": 16,
    }
    config.cifar10 = {
        "source": "",
        "dir": "",
        "victims": ("cifar10_a", "cifar10_b", "cifar10_c"),
        "batch_size": 2,
        "durations": (2, 2, 2, 4, 8, 16),
        "validation_victim": "cifar10_c",
        "num_validation_images": 24,
    }
    config.width = 24
    config.window = 12
    config.l1_share = 0.75
    config.eight_bit_share = 0.5
    config.learning_rate = 0.005
    config.num_rounds = 80
    config.updates_per_round = 100
    config.validate_every = 20
    config.validation_steps = (25, 100)
    return config
