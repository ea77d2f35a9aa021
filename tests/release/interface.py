"""Describes the public interface, in the same way for the release and for today's code."""

import dataclasses
import importlib
import inspect
from xml.etree import ElementTree

# Every `python -m` command in the release's docs, and the programs of `zo-l2l`.
_PROGRAMS = [
    "attack",
    "figure",
    "reproduce",
    "tune",
    "train",
    "train_attacker",
    "train_general",
    "train_victim",
]
_BENCHMARKS = ["attack_quality", "batch_scaling", "coco", "scaling", "speed", "step_cost"]
COMMANDS = [
    *(f"experiments.{name}" for name in _PROGRAMS),
    *(f"experiments.cli {name}" for name in _PROGRAMS),
    "experiments.cli attack --model=net.onnx",
    "experiments.attack_model",
    *(f"benchmarks.{name}" for name in _BENCHMARKS),
]


def resolve(name):
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def parameters(function):
    """`[name, kind, default]` of each parameter. A required one has the default None."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def attributes(cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    inherited = {*dir(tuple), *dir(ValueError)}
    return sorted({*fields, *(name for name in dir(cls) if name[0] != "_")} - inherited)


def flags(help_xml):
    """The type, default and choices of each flag that `--helpxml` lists, but for libraries'."""
    root = ElementTree.fromstring(help_xml[help_xml.index("<AllFlags>") :])
    return {
        flag.findtext("name"): {
            "type": flag.findtext("type"),
            "default": flag.findtext("default"),
            "choices": [choice.text for choice in flag.findall("enum_value")],
        }
        for flag in root.findall("flag")
        if not flag.findtext("file").startswith(("absl", "chex", "jax", "orbax"))
    }
