"""Imports timm, with or without torchvision.

timm imports torchvision for its data loaders and for frozen batch norm, and no network needs either
to classify. Where torchvision is missing, or was built for another PyTorch, placeholders take its
place while timm is imported. Using one raises an ImportError, so none can change an answer.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_MODULES = ("", ".datasets", ".ops", ".ops.misc", ".transforms", ".transforms.functional")


class _Placeholder(type):
    """A class that can be named and inherited from, but not used."""

    def __getattr__(cls, name: str) -> type:
        return _placeholder(name)

    def __call__(cls, *_: Any, **__: Any) -> Any:
        raise ImportError(f"{cls.__name__} needs a torchvision that matches the installed PyTorch")


def _placeholder(name: str) -> type:
    if name.startswith("_"):
        raise AttributeError(name)
    return _Placeholder(name, (), {})


def import_timm() -> Any:
    if "timm" in sys.modules or _has_torchvision():
        return importlib.import_module("timm")
    stand_ins = {f"torchvision{name}": ModuleType(f"torchvision{name}") for name in _MODULES}
    for module in stand_ins.values():
        vars(module)["__getattr__"] = _placeholder
    sys.modules.update(stand_ins)
    try:
        return importlib.import_module("timm")
    finally:
        for name in stand_ins:
            del sys.modules[name]


def _has_torchvision() -> bool:
    try:
        importlib.import_module("torchvision")
    except (ImportError, RuntimeError, OSError, AttributeError):
        return False
    return True
