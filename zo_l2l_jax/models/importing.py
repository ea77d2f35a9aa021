"""An object of the user's own code, by a name like "py:package.module:name"."""

import contextlib
import functools
import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from zo_l2l_jax.core.errors import InputError

_PREFIX = "py:"
_NAME = re.compile(r"py:(\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")
_LIBRARIES = {"torch", "sklearn", *sys.stdlib_module_names}


def is_python_name(spec: str) -> bool:
    return spec.startswith(_PREFIX)


def load_object(spec: str) -> Any:
    """Imports the module, which may be in the current folder, and returns the named attribute."""
    module_name, attribute = _split(spec)
    if os.getcwd() not in sys.path:  # As `python -m` does, but an installed command does not.
        sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            raise InputError(
                f"There is no module {module_name}. Write its name as for import, without .py, and "
                "run the command in its folder or set PYTHONPATH."
            ) from error
        raise InputError(
            f"Importing {module_name} ended in {_describe(error)}. Mend it."
        ) from error
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError as error:
        raise InputError(f"{module_name} has no {attribute}. Check the name in {spec}.") from error


def source_files(spec: str) -> list[Path]:
    """That of the named module, and that of the user's other module which defines the object."""
    loaded = inspect.unwrap(load_object(spec))
    names = [_split(spec)[0], getattr(loaded, "__module__", None) or type(loaded).__module__]
    if names[1].partition(".")[0] in _LIBRARIES:
        names.pop()
    files = (getattr(sys.modules.get(name), "__file__", None) for name in dict.fromkeys(names))
    return [Path(file) for file in files if file and os.path.isfile(file)]


@contextlib.contextmanager
def explaining_failures(spec: str) -> Iterator[None]:
    """Turns an error in the object's code into one line. Nor can that code set the exit status."""
    files = source_files(spec)
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename) in files]
        if isinstance(error, InputError) or not (own or isinstance(error, SystemExit)):
            raise
        raise InputError(
            f"{spec} ended in {_describe(error, own)}. Finished work is saved: the same command "
            "resumes."
        ) from error


def _split(spec: str) -> tuple[str, str]:
    if not (match := _NAME.fullmatch(spec)):
        raise InputError(f"'{spec}' names no Python object. Write py:package.module:name.")
    return match[1], match[2]


def _describe(error: BaseException, frames: list[traceback.FrameSummary] | None = None) -> str:
    """Names the last of the `frames`, by default the last that is not the importer's own."""
    frames = frames or traceback.extract_tb(error.__traceback__)[2:]
    places = [f" at {f.filename}:{f.lineno}" for f in frames if not f.filename.startswith("<")]
    reason = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}{''.join(places[-1:])} ({reason})"
