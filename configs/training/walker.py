"""Training of the boundary walk: `experiments.train_walker`."""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The run that made `pretrained("boundary_walk")`."""
    config = ConfigDict()
    config.seed = 0
    # Holds <name>/victim.safetensors for a victim that is not shipped; see attacker_victims.py.
    config.victims_dir = "runs/attacker-victims"
    config.mnist = {"source": "", "dir": "", "victim": "mnist_cheng"}
    config.cifar10 = {"source": "", "dir": "", "victim": "cifar10_b"}
    config.num_images = 1000
    config.batch_size = 8

    config.model = "hf:timm/resnet18.a1_in1k"
    # The NIPS 2017 development set: images.csv and images/. The first rows are for training.
    config.photos_dir = ""
    config.num_photos = 200

    config.width = 16
    # The answers that an estimate is taken to rest on. Fewer favour narrower probes.
    config.num_probes = 250
    config.num_rounds = 20
    config.updates_per_round = 40
    config.learning_rate = 0.01
    # A second stage adds the gradient prior. It needs a better classifier than the waves do.
    config.sketch = {"victim": "cifar10_c", "num_images": 4000, "num_rounds": 50}
    return config
