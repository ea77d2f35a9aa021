"""Describes the public interface, in the same way for the release and for today's code."""

import dataclasses
import importlib
import inspect
from xml.etree import ElementTree


def resolve(name):
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def parameters(function):
    """`[name, kind, default]` of each parameter. A required one has the default None."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _text(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _text(default):
    """What a function or a dataclass holds is internal."""
    return (
        "..." if inspect.isfunction(default) or dataclasses.is_dataclass(default) else repr(default)
    )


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
