"""Cached, checksummed downloads that fail fast when offline."""

import hashlib
import http.client
import urllib.request
from pathlib import Path

from tqdm import tqdm

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import write_atomically

_TIMEOUT_SECONDS = 5


def fetch(url: str, sha256: str, path: Path) -> Path:
    """Makes `path` hold the content of `url`, which must have the given checksum."""
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return path
    remedy = "Try again, or fetch the files yourself and give their folder (data.dir)."
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            size = int(response.headers.get("Content-Length", 0))
            with tqdm.wrapattr(response, "read", total=size, desc=path.name) as stream:
                content = b"".join(iter(lambda: stream.read(1 << 16), b""))
    except (OSError, http.client.HTTPException) as error:
        raise InputError(f"Cannot download {url} ({error}). {remedy}") from error
    if hashlib.sha256(content).hexdigest() != sha256:
        raise InputError(f"The download of {url} has the wrong checksum. {remedy}")
    write_atomically(path, content)
    return path
