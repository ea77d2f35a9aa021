"""The small victims that the attacker trains on: `attacker_victims:mnist_a`, and so on."""

from ml_collections import ConfigDict

from zo_l2l_jax.errors import InputError

from . import victims

ARCHITECTURES = {
    "mnist_a": "conv6x5 pool conv16x5 pool dense64",
    "mnist_b": "conv6x3 pool conv16x3 pool conv32x3 dense48",
    "mnist_c": "dense128 dense64",
    "cifar10_a": "conv12x3 pool conv24x3 pool conv32x3 dense64",
    "cifar10_b": "conv6x3 conv12x3 pool conv24x3 pool dense64",
    "cifar10_c": "conv16x3 conv16x3 pool conv32x3 conv32x3 pool dense96",
}
_NUM_EPOCHS = {"cifar10_a": 2, "cifar10_b": 2, "cifar10_c": 5}


def get_config(name: str = "mnist_a") -> ConfigDict:
    if name not in ARCHITECTURES:
        raise InputError(f"No victim '{name}'. Use one of {', '.join(ARCHITECTURES)}.")
    dataset, variant = name.split("_")
    config = victims.get_config(dataset)
    config.model.update(
        architecture=ARCHITECTURES[name],
        batch_norm=variant == "b" or name == "cifar10_c",
        dropout=0.0,
    )
    config.update(num_epochs=_NUM_EPOCHS.get(name, 1), batch_size=256, learning_rate=0.01)
    return config
