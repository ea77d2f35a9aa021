"""The predicted variance beside the final perturbation."""

from ml_collections import ConfigDict

from ._figures import analysis_config


def get_config(variant: str = "") -> ConfigDict:
    return analysis_config("variance", variant, num_images=20)
