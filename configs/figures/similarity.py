"""The cosine between the estimate and the true gradient, against q."""

from ml_collections import ConfigDict

from ._figures import analysis_config


def get_config(variant: str = "") -> ConfigDict:
    config = analysis_config("similarity", variant, num_images=20)
    config.query_counts = (5, 10, 20, 40)
    return config
