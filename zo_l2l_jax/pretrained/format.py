"""The weights format: safetensors, with a version, a kind and JSON settings in its header."""

import json
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike, read_bytes, write_atomically

FORMAT_VERSION = 2
# A reader of format 1 would pass over these parts of a specialized optimizer, and search wrongly.
_NEW_IN_FORMAT_2 = frozenset({"emulator", "subspace", "log_units"})
_HEADER_KEY = "zo_l2l_jax"
# What the format can hold. Its own NumPy reader knows neither bfloat16 nor the 8-bit floats.
DTYPES = {
    **{f"{kind.upper()}{8 * n}": np.dtype(f"{kind}{n}") for kind in "iu" for n in (1, 2, 4, 8)},
    **{f"F{8 * n}": np.dtype(f"f{n}") for n in (2, 4, 8)},
    "BOOL": np.dtype(bool),
    "C64": np.dtype(np.complex64),
    "BF16": np.dtype(jnp.bfloat16),
    "F8_E4M3": np.dtype(jnp.float8_e4m3fn),
    "F8_E5M2": np.dtype(jnp.float8_e5m2),
    "F8_E4M3FNUZ": np.dtype(jnp.float8_e4m3fnuz),
    "F8_E5M2FNUZ": np.dtype(jnp.float8_e5m2fnuz),
    "F8_E8M0": np.dtype(jnp.float8_e8m0fnu),
}


class Weights(NamedTuple):
    """A weights file's content. `kind` is None for safetensors written by another program."""

    kind: str | None
    params: dict[str, Any]
    settings: dict[str, Any]


def save_weights(path: PathLike, params: Any, *, kind: str, settings: dict[str, Any]) -> None:
    """Writes a nested dict of arrays, with the settings that rebuild its model."""
    flat = traverse_util.flatten_dict(params, sep="/")
    tensors = {name: np.array(array, order="C") for name, array in flat.items()}
    version = 2 if kind == "specialized" and _NEW_IN_FORMAT_2 & set(params) else 1
    header = {"format_version": version, "kind": kind, "settings": settings}
    metadata = {_HEADER_KEY: json.dumps(header, sort_keys=True)}
    write_atomically(path, safetensors.numpy.save(tensors, metadata))


def load_weights(path: PathLike) -> Weights:
    """Reads a file written by `save_weights`."""
    content = read_bytes(path, "weights file")
    try:
        tensors, metadata = _parse(content)
        params = traverse_util.unflatten_dict(tensors, sep="/")
        if _HEADER_KEY not in metadata:
            return Weights(None, params, {})
        header = json.loads(metadata[_HEADER_KEY])
        version = int(header["format_version"])
        weights = Weights(header["kind"], params, header["settings"])
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is truncated or not a safetensors file ({error}). Copy or train it again."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has weights format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade zo-l2l-jax."
        )
    return weights


def _parse(content: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    tensors = {
        name: np.frombuffer(tensor["data"], DTYPES[tensor["dtype"]]).reshape(tensor["shape"])
        for name, tensor in safetensors.deserialize(content)
    }
    # The file starts with the length of its JSON header, which `deserialize` has checked.
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return tensors, header.get("__metadata__") or {}
