"""The shipped victims: `victims:mnist`, `victims:mnist_cheng` and `victims:cifar10`."""

from ml_collections import ConfigDict

from zo_l2l_jax.errors import InputError


def get_config(name: str = "mnist") -> ConfigDict:
    config = ConfigDict()
    config.seed = 0
    config.data = {"name": "mnist", "source": "", "dir": ""}
    config.model = {
        "architecture": "conv20x5 pool conv50x5 pool dense500",  # As the authors released it.
        "mean": 0.1307,
        "std": 0.3081,
        "batch_norm": False,
        "dropout": 0.0,
    }
    config.num_epochs = 2
    config.batch_size = 512
    config.learning_rate = 0.006
    config.weight_decay = 0.05
    config.max_shift = 1
    config.flip = False

    if name in ("mnist_cheng", "cifar10"):
        config.model.update(batch_norm=True, dropout=0.5)
    if name == "mnist_cheng":
        config.model.architecture = (
            "conv32x3 conv32x3 pool conv64x3 conv64x3 pool dense200 dense200"
        )
        config.batch_size = 256
    elif name == "cifar10":
        config.data.name = "cifar10"
        config.model.update(
            architecture="conv64x3 conv64x3 pool conv128x3 conv128x3 pool dense256 dense256",
            mean=0.4734,
            std=0.2516,
        )
        config.update(num_epochs=5, batch_size=256, flip=True)
    elif name != "mnist":
        raise InputError(f"No victim '{name}'. Use mnist, mnist_cheng or cifar10.")
    return config
