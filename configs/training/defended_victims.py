"""The adversarially trained victims: `defended_victims:mnist_defended`, and so on.

Attackers are tuned on those that end in `_validation`, and tested on the other two.
"""

from ml_collections import ConfigDict

from zo_l2l_jax import InputError

from . import victims

# Architecture, seed, epochs.
_VICTIMS = {
    "mnist_defended": ("conv16x5 pool conv32x5 pool dense128", 11, 1),
    "mnist_defended_validation": ("conv12x5 pool conv32x3 pool dense96", 12, 1),
    "cifar10_defended": ("conv16x3 pool conv32x3 pool conv64x3 dense96", 13, 4),
    "cifar10_defended_validation": ("conv16x3 pool conv32x3 pool dense96", 14, 3),
}
# The L-infinity radius grows from 0 over `ramp_share` of the training. At its full size from the
# start, a small network learns to give one answer to everything.
_DEFENSES = {
    "mnist": {"radius": 0.3, "attack_steps": 7, "ramp_share": 0.3},
    "cifar10": {"radius": 8 / 255, "attack_steps": 3, "ramp_share": 0.3},
}


def get_config(name: str = "mnist_defended") -> ConfigDict:
    if name not in _VICTIMS:
        raise InputError(f"No victim '{name}'. Use one of {', '.join(_VICTIMS)}.")
    architecture, seed, num_epochs = _VICTIMS[name]
    dataset = name.split("_")[0]
    config = victims.get_config(dataset)
    config.model.update(architecture=architecture, batch_norm=False, dropout=0.0)
    config.update(seed=seed, num_epochs=num_epochs, batch_size=128, learning_rate=0.01, max_shift=0)
    config.defense = _DEFENSES[dataset]
    return config
