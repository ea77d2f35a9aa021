"""One coordinate's trace, with SGD and Adam replayed on it."""

from ml_collections import ConfigDict

from ._figures import analysis_config


def get_config(variant: str = "") -> ConfigDict:
    return analysis_config("trace", variant, num_images=20)
