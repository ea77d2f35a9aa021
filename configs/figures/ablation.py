"""Each LSTM left out, and Guided ES: `ablation:mnist`, `:cifar10` or `:binary`."""

from ml_collections import ConfigDict

from ._figures import task_config


def get_config(variant: str = "") -> ConfigDict:
    config = task_config(variant)
    ablated = ("zo_lstm_no_update", "zo_lstm_no_query", "zo_lstm_guided_es")
    config.optimizers = ("zo_sgd", *ablated, "zo_lstm")
    if "attack" in config and "paper" not in variant:
        config.num_images, config.num_trials = 10 if "cifar10" in variant else 100, 1
    return config
