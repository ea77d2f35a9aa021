"""Saving an ask/tell state, to go on with it in another process."""

from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.files import PathLike
from zo_l2l_jax.core.leaves import from_numpy, to_numpy
from zo_l2l_jax.core.migration import Saved, by_path, migrated
from zo_l2l_jax.core.packing import pack_like, unpack
from zo_l2l_jax.pretrained.format import DTYPES, load_weights, save_weights

_KIND = "optimizer_state"
_REMEDY = "Pass `like=optimizer.init(key, x0)` with the optimizer and x0 of the saved run."


def save_state(path: PathLike, state: Any) -> None:
    """Writes any optimizer's state, also between an `ask` and its `tell`.

    Args:
      path: the file, which is replaced in one step.
      state: what `init`, `ask` or `tell` returned.
    """
    state = unpack(state)
    arrays = [_pack(to_numpy(leaf)) for leaf in jax.tree.leaves(state)]
    params = {str(index): array for index, array in enumerate(arrays)}
    save_weights(path, params, kind=_KIND, settings={"layout": _layout(state)})


def load_state(path: PathLike, like: Any) -> Any:
    """Reads a file written by `save_state`, in this release or an earlier one.

    Args:
      path: the file.
      like: any state of the same optimizer and problem, such as `optimizer.init(key, x0)`. It
        gives the structure, so that loading a file never has to run code.
    """
    saved = load_weights(path)
    if saved.kind != _KIND:
        raise InputError(f"{path} is not an optimizer's state. Give a file from save_state.")
    given, like = like, unpack(like)
    layout, wanted = saved.settings["layout"], by_path(like)
    arrays = {entry.rpartition(": ")[0]: saved.params[str(i)] for i, entry in enumerate(layout)}
    if layout != _layout(like):
        arrays = migrated(like, arrays)
        _check_forms(path, arrays, {name: _pack(array) for name, array in wanted.items()})
    leaves = [
        from_numpy(_unpack(arrays[name], wanted[name]), example)
        for name, example in zip(wanted, jax.tree.leaves(like), strict=True)
    ]
    return pack_like(given, jax.tree.unflatten(jax.tree.structure(like), leaves))


def _check_forms(path: PathLike, arrays: Saved, wanted: Saved) -> None:
    for name in arrays | wanted:
        found, expected = (
            f"{name}: {each[name].dtype}{list(each[name].shape)}" if name in each else "nothing"
            for each in (arrays, wanted)
        )
        if found != expected:
            raise InputError(f"{path} holds {found} where `like` has {expected}. {_REMEDY}")


def _pack(array: np.ndarray) -> np.ndarray:
    """An array of a dtype that the format lacks, such as complex128, gets an axis of bytes."""
    return array if array.dtype in DTYPES.values() else array[..., None].copy().view(np.uint8)


def _unpack(array: np.ndarray, example: np.ndarray) -> np.ndarray:
    return array.view(example.dtype)[..., 0] if array.ndim > example.ndim else array


def _layout(state: Any) -> list[str]:
    return [
        f"{jax.tree_util.keystr(path)}: {_dtype(leaf)}{list(np.shape(leaf))}"
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


def _dtype(leaf: Any) -> Any:
    return (leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)).dtype
