"""Steps to the first success against the dimension of the perturbation."""

from ml_collections import ConfigDict

from ._figures import analysis_config


def get_config(variant: str = "") -> ConfigDict:
    config = analysis_config("dimension", variant, num_images=20)
    config.grids = ((7, 7), (7, 14), (14, 14), (14, 28), (21, 28), (28, 28))
    return config
