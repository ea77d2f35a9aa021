"""The small victims that the attacker trains on: `attacker_victims:mnist_a`, and so on."""

from ml_collections import ConfigDict

from zo_l2l_jax import InputError

from . import victims

# Architecture, batch norm, epochs.
_VICTIMS = {
    "mnist_a": ("conv6x5 pool conv16x5 pool dense64", False, 1),
    "mnist_b": ("conv6x3 pool conv16x3 pool conv32x3 dense48", True, 1),
    "mnist_c": ("dense128 dense64", False, 1),
    "cifar10_a": ("conv12x3 pool conv24x3 pool conv32x3 dense64", False, 2),
    "cifar10_b": ("conv6x3 conv12x3 pool conv24x3 pool dense64", True, 2),
    "cifar10_c": ("conv16x3 conv16x3 pool conv32x3 conv32x3 pool dense96", True, 5),
}


def get_config(name: str = "mnist_a") -> ConfigDict:
    if name not in _VICTIMS:
        raise InputError(f"No victim '{name}'. Use one of {', '.join(_VICTIMS)}.")
    architecture, batch_norm, num_epochs = _VICTIMS[name]
    config = victims.get_config(name.split("_")[0])
    config.model.update(architecture=architecture, batch_norm=batch_norm, dropout=0.0)
    config.update(num_epochs=num_epochs, batch_size=256, learning_rate=0.01)
    return config
