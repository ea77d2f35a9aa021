"""Loading a config by name or path, and overriding its fields from the command line."""

import ast
import difflib
import inspect
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from zo_l2l_jax.core.errors import InputError

# A sibling of this package, both in a checkout and installed under zo_l2l_jax.
_CONFIGS_FOLDER = Path(__file__).parents[2] / "configs"
_CONFIGS_PACKAGE = __name__.removesuffix("experiments.runtime.config") + "configs"
_PREFIX = "--config."


def load_config(spec: str, overrides: Mapping[str, str] | None = None) -> ConfigDict:
    """Loads `name[:variant]` or `path.py[:variant]`, and sets fields from their text."""
    name, colon, variant = spec.rpartition(":")
    if not colon or variant.endswith(".py"):
        name, variant = spec, ""
    shipped = {file.stem: file for file in _CONFIGS_FOLDER.rglob("[!_]*.py")}
    path = Path(name)
    # `configs/NAME.py` also finds a shipped config that lies in a subfolder.
    if path.suffix != ".py" or (path.parent.name == "configs" and not path.exists()):
        path = shipped.get(path.stem if path.suffix == ".py" else name, Path())
    # Run as a member of the configs package, so that a copy elsewhere keeps its relative imports.
    module = runpy.run_path(str(path), run_name=f"{_CONFIGS_PACKAGE}._") if path.is_file() else {}
    if "get_config" not in module:
        names = ", ".join(sorted(shipped))
        raise InputError(f"No config '{name}'. Give a file with get_config(), or one of {names}.")
    has_variants = bool(inspect.signature(module["get_config"]).parameters)
    if variant and not has_variants:
        raise InputError(f"The config '{name}' has no variants. Leave out ':{variant}'.")
    # An empty variant, as from an unset shell variable, is the config's to accept or refuse.
    arguments = [variant] if has_variants and name != spec else []
    config = module["get_config"](*arguments)
    for field, text in (overrides or {}).items():
        _override(config, field, text)
    return config.lock()


def split_overrides(argv: list[str]) -> tuple[list[str], dict[str, str]]:
    """Separates `--config.a.b=value` and `--config.a.b value` from the other arguments."""
    others, overrides = [], {}
    arguments = iter(argv)
    for argument in arguments:
        if argument.startswith(_PREFIX):
            field, equals, text = argument.removeprefix(_PREFIX).partition("=")
            overrides[field] = text if equals else next(arguments, "")
        else:
            others.append(argument)
    return others, overrides


def require_positive(config: ConfigDict, *fields: str) -> None:
    """Refuses a count or a rate that is zero or less."""
    for field in fields:
        if not config[field] > 0:
            raise InputError(f"config.{field} is {config[field]}. Give a number above 0.")


def _override(config: ConfigDict, field: str, text: str) -> None:
    fields = traverse_util.flatten_dict(config.to_dict(), sep=".")
    if field not in fields:
        close = difflib.get_close_matches(field, fields, n=1)
        remedy = f"Did you mean '{close[0]}'?" if close else f"It has: {', '.join(fields)}."
        raise InputError(f"The config has no field '{field}'. {remedy}")
    try:
        config.update_from_flattened_dict({field: _parse(text, fields[field])})
    except (ValueError, TypeError, SyntaxError, KeyError) as error:
        raise InputError(
            f"config.{field} cannot be '{text}'. Give a value like {fields[field]!r}."
        ) from error


def _parse(text: str, example: Any) -> Any:
    """Reads `text` as the type of `example`. A tuple is `a,b` or a Python literal."""
    if isinstance(example, bool):
        return {"true": True, "false": False}[text.lower()]
    if isinstance(example, tuple):
        items = ast.literal_eval(text) if text.startswith(("(", "[")) else text.split(",")
        return tuple(_parse(str(item), example[0] if example else "") for item in items)
    return text if example is None else type(example)(text)
