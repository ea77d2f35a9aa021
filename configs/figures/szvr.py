"""The QueryRNN against ZO-SZVR-G."""

from ml_collections import ConfigDict

from ._figures import analysis_config


def get_config(variant: str = "") -> ConfigDict:
    config = analysis_config("szvr", variant, num_images=50)
    config.optimizers = ("zo_sgd", "zo_szvr_g", "zo_lstm_no_update")
    return config
