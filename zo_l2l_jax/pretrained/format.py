"""The weights format: safetensors, with a version, a kind and JSON settings in its header."""

import json
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike, read_bytes, write_atomically

FORMAT_VERSION = 1
_HEADER_KEY = "zo_l2l_jax"


class Weights(NamedTuple):
    """A weights file's content. `kind` is None for safetensors written by another program."""

    kind: str | None
    params: dict[str, Any]
    settings: dict[str, Any]


def save_weights(path: PathLike, params: Any, *, kind: str, settings: dict[str, Any]) -> None:
    """Writes a nested dict of arrays, with the settings that rebuild its model."""
    flat = traverse_util.flatten_dict(params, sep="/")
    tensors = {name: np.array(array, order="C") for name, array in flat.items()}
    header = {"format_version": FORMAT_VERSION, "kind": kind, "settings": settings}
    metadata = {_HEADER_KEY: json.dumps(header, sort_keys=True)}
    write_atomically(path, safetensors.numpy.save(tensors, metadata))


def load_weights(path: PathLike) -> Weights:
    """Reads a file written by `save_weights`."""
    content = read_bytes(path, "weights file")
    try:
        params = traverse_util.unflatten_dict(safetensors.numpy.load(content), sep="/")
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
        if _HEADER_KEY not in metadata:
            return Weights(None, params, {})
        header = json.loads(metadata[_HEADER_KEY])
        version = int(header["format_version"])
        weights = Weights(header["kind"], params, header["settings"])
    except (safetensors.SafetensorError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is truncated or not a safetensors file ({error}). Copy or train it again."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has weights format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade zo-l2l-jax."
        )
    return weights
