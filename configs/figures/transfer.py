"""The `mnist` optimizer, fine-tuned for another task: `transfer:cifar10` or `:binary`."""

from ml_collections import ConfigDict

from ._figures import task_config


def get_config(variant: str = "") -> ConfigDict:
    config = task_config(variant, default_task="binary")
    config.optimizers = ("zo_adam", "zo_lstm_finetune", "zo_lstm")
    if "attack" in config and "paper" not in variant:
        config.num_images = 10
    return config
