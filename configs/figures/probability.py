"""The sweep over p, the chance that a step samples from the prediction."""

from ml_collections import ConfigDict

from ._figures import analysis_config


def get_config(variant: str = "") -> ConfigDict:
    config = analysis_config("probability", variant, num_images=40)
    config.probabilities = (0.0, 0.25, 0.5, 0.75, 1.0)
    return config
