"""Reading and writing files without ever leaving half of one."""

import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path

from zo_l2l_jax.core.errors import InputError

PathLike = str | os.PathLike[str]


def local_path(path: PathLike) -> Path:
    """Refuses a URL, which would otherwise become a local folder such as `gs:`."""
    path = Path(path)
    if path.parts and re.fullmatch(r"[A-Za-z][\w+.:-]+:", path.parts[0]):
        url = f"{path.parts[0]}//{'/'.join(path.parts[1:])}"
        raise InputError(
            f"{url} is a URL. Give a local or mounted path; gcsfuse or s3fs can mount a bucket."
        )
    return path


def write_atomically(path: PathLike, data: bytes | Iterable[bytes]) -> None:
    """Replaces `path` with `data`, or leaves it as it was if the write fails."""
    path = local_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            file.writelines([data] if isinstance(data, bytes) else data)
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
        return local_path(path).read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the {what} {path}: {error.strerror}. Check the path."
        ) from error


def cache_folder() -> Path:
    """Where downloads and compiled programs are kept."""
    if folder := os.environ.get("ZO_L2L_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zo_l2l_jax"
