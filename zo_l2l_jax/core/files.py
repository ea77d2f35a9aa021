"""Reading and writing files without ever leaving half of one."""

import os
import uuid
from pathlib import Path

from zo_l2l_jax.core.errors import InputError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, data: bytes) -> None:
    """Replaces `path` with `data`, or leaves it as it was if the write fails."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def read_bytes(path: PathLike, what: str) -> bytes:
    """Reads a file that the user named; `what` says what it should hold."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the {what} {path}: {error.strerror}. Check the path."
        ) from error


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept."""
    if folder := os.environ.get("ZO_L2L_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zo_l2l_jax"
