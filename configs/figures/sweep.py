"""Binary classification as q, b and d vary."""

from ml_collections import ConfigDict

from .binary import get_config as binary_config


def get_config(variant: str = "") -> ConfigDict:
    config = binary_config(variant)
    config.analysis = "sweep"
    config.optimizers = ("zo_sgd", "zo_lstm")
    config.validation.num_problems = 5
    config.chunk_size = 5
    config.sweep = {
        "num_queries": (5, 20, 50),
        "binary": {"batch_size": (16, 64, 256), "dimension": (50, 100, 200)},
    }
    return config
