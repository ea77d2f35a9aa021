"""Training of the fixed-radius attacker: `experiments.train_painter`."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The run that made `pretrained("fixed_radius")`."""
    config = ConfigDict()
    config.seed = 0
    config.model = "timm/resnet18.a1_in1k"
    # The NIPS 2017 development set: images.csv and images/. The first rows are for training.
    config.photos_dir = ""
    config.num_photos = 200

    config.num_textures = 24
    config.width = 32

    config.crop = 64
    # The classifier sees each crop at one of these sizes, so that no texture fits just one filter.
    config.sides = (48, 56, 64, 64)
    config.amplitudes = (3 / 255, 7 / 255)
    config.num_rounds = 30
    config.updates_per_round = 50
    config.learning_rate = 0.006
    config.tile_learning_rate = 0.04
    return config
