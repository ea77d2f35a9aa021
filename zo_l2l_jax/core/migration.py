"""Bringing a state that an earlier release saved into today's form.

A state's class, at any depth, may define `migrate_saved(self, saved) -> saved`. `self` is a state
of today's form, and `saved` holds the stored arrays by their paths from it, such as ".walk.step".
Outer classes go first. Each must leave alone what already has today's form.
"""

from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.leaves import to_numpy
from zo_l2l_jax.core.trees import PyTree

Saved = dict[str, np.ndarray]


def by_path(tree: PyTree) -> Saved:
    """The leaves, as a file would hold them."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): to_numpy(leaf) for path, leaf in leaves}


def migrated(like: PyTree, saved: Saved) -> Saved:
    """Applies every migration that the classes in `like` define."""
    if _migrates(like):
        saved = like.migrate_saved(saved)
    parts = jax.tree.leaves_with_path(like, lambda node: node is not like and _migrates(node))
    for path, part in parts:
        if _migrates(part):
            prefix = jax.tree_util.keystr(path)
            inside, outside = _split(saved, prefix)
            saved = outside | _prefixed(prefix, migrated(part, inside))
    return saved


def renamed(saved: Saved, **new_names: str) -> Saved:
    """For fields with new names: `renamed(saved, old_name="new_name")`."""
    for old, new in new_names.items():
        inside, outside = _split(saved, f".{old}")
        saved = outside | _prefixed(f".{new}", inside)
    return saved


def with_defaults(saved: Saved, **defaults: PyTree) -> Saved:
    """For new fields: `with_defaults(saved, scales=np.ones_like(self.scales))`."""
    for name, default in defaults.items():
        saved = _prefixed(f".{name}", by_path(default)) | saved
    return saved


def widened(saved: Saved, like: PyTree) -> Saved:
    """For fields that were saved in half precision, and are now kept in float32."""
    singles = {path for path, array in by_path(like).items() if array.dtype == np.float32}
    return saved | {
        path: array.astype(np.float32)
        for path, array in saved.items()
        if path in singles and array.dtype.name in ("float16", "bfloat16")
    }


def with_own_x(like: Any, saved: Saved) -> Saved:
    """For an `x` that was saved in float32, and now keeps the dtype of `x0`."""
    return saved | {
        path: saved[path].astype(array.dtype)
        for path, array in _prefixed(".x", by_path(like.x)).items()
        if path in saved and saved[path].dtype == np.float32
    }


def _migrates(node: Any) -> bool:
    return hasattr(type(node), "migrate_saved")


def _split(saved: Saved, prefix: str) -> tuple[Saved, Saved]:
    """What lies under `prefix`, by its path from there, and the rest."""
    under = [path for path in saved if f"{path}.".startswith((f"{prefix}.", f"{prefix}["))]
    inside = {path.removeprefix(prefix): saved[path] for path in under}
    return inside, {path: array for path, array in saved.items() if path not in under}


def _prefixed(prefix: str, saved: Saved) -> Saved:
    return {prefix + path: array for path, array in saved.items()}
