"""Records a release's names, flags and configs. Run it in a checkout of that release:

PYTHONPATH=.:NEW/tests python -m release.record_interface
"""

import inspect
import json
import os

from flax import traverse_util

import zo_l2l_jax as zo
from experiments.runtime.config import load_config

from . import interface
from .commands import run_groups
from .releases import RELEASES

RELEASE = RELEASES[zo.__version__]
_ANALYSES = ("dimension", "probability", "similarity", "szvr", "trace", "variance")
_TASKS = ("mnist", "cifar10", "binary")


def config_variants():
    """The program that runs each config, and its variants."""
    victims = [f"{data}_{letter}" for data in ("mnist", "cifar10") for letter in "abc"]
    trainers = [name for name in ("painter", "quadratic", "walker") if name in RELEASE.weights]
    on_mnist = ("paper", "cheng", "reference", "authors", "reference,paper")
    return {
        "mnist": ("attack", on_mnist),
        "cifar10": ("attack", ("paper", "finetune")),
        "binary": ("figure", ("paper", "finetune")),
        "sweep": ("figure", ("paper",)),
        "ablation": ("figure", (*_TASKS, "mnist,reference,paper")),
        "transfer": ("figure", ("binary", "cifar10", "cifar10,paper")),
        **dict.fromkeys(_ANALYSES, ("figure", ("reference,paper",))),
        "all": ("reproduce", ("paper", "reference")),
        "general": ("train_general", ()),
        "attacker": ("train_attacker", ()),
        "victims": ("train_victim", ("mnist", "mnist_cheng", "cifar10", "cifar10_second_cycle")),
        "attacker_victims": ("train_victim", victims),
        **{name: (f"train_{name}", ()) for name in trainers},
    }


def record_names():
    names = [f"zo_l2l_jax.{name}" for name in zo.__all__]
    names += ["zo_l2l_jax.data.load_dataset", "zo_l2l_jax.data.Dataset"]
    for name in [*names, "zo_l2l_jax.victims.load_victim"]:
        value = interface.resolve(name)
        entry = {} if value is zo.InputError else {"parameters": interface.parameters(value)}
        if inspect.isclass(value):
            entry["attributes"] = interface.attributes(value)
        yield name, entry


def record_flags():
    groups = [[[*command.split(), "--helpxml"]] for command in RELEASE.commands]
    for command, [outcome] in zip(RELEASE.commands, run_groups(groups), strict=True):
        yield command, interface.flags(outcome.output)


def record_configs():
    os.environ["ZO_L2L_SHARED"] = "SHARED"
    for name, (program, variants) in config_variants().items():
        for spec in (name, *(f"{name}:{variant}" for variant in variants)):
            fields = traverse_util.flatten_dict(load_config(spec).to_dict(), sep=".")
            yield spec, {"program": program, "fields": fields}


def write_table(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries]
    (RELEASE.folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    RELEASE.folder.mkdir(exist_ok=True)
    write_table("names.json", record_names())
    write_table("flags.json", record_flags())
    write_table("configs.json", record_configs())
