"""The shipped victims: `victims:mnist`, `victims:mnist_cheng` and `victims:cifar10`.

CIFAR-10's takes a second cycle: `victims:cifar10_second_cycle`, with the first as `init`.
"""

from ml_collections import ConfigDict

from zo_l2l_jax import InputError

_NAMES = ("mnist", "mnist_cheng", "cifar10", "cifar10_second_cycle")
_RELEASED = "conv20x5 pool conv50x5 pool dense500"
_CHENG_MNIST = "conv32x3 conv32x3 pool conv64x3 conv64x3 pool dense200 dense200"
_CHENG_CIFAR10 = "conv64x3 conv64x3 pool conv128x3 conv128x3 pool dense256 dense256"


def get_config(name: str = "mnist") -> ConfigDict:
    if name not in _NAMES:
        raise InputError(f"No victim '{name}'. Use one of {', '.join(_NAMES)}.")
    config = ConfigDict()
    config.seed = 0
    config.init = ""  # A saved victim to go on from.
    config.data = {"name": "mnist", "source": "", "dir": ""}
    config.model = {
        "architecture": _RELEASED,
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

    if name != "mnist":
        config.model.update(architecture=_CHENG_MNIST, batch_norm=True, dropout=0.5)
        config.batch_size = 256
    if name.startswith("cifar10"):
        config.data.name = "cifar10"
        config.model.update(architecture=_CHENG_CIFAR10, mean=0.4734, std=0.2516)
        config.update(num_epochs=5, flip=True)
    if name == "cifar10_second_cycle":
        config.update(seed=1, num_epochs=2, learning_rate=0.003, max_shift=0)
    return config
