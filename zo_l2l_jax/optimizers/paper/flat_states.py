"""Until release 0.2.0 an update rule saw one flat vector, and its saved states have that form."""

from typing import Any

import numpy as np

from zo_l2l_jax.core.migration import Saved, by_path


def spread_over_leaves(saved: Saved, like: Any) -> Saved:
    """Cuts each array that the rule kept for the flat vector into one for each leaf of `like.x`."""
    leaves = by_path(like.x)
    sizes = [leaf.size for leaf in leaves.values()]
    cuts = {
        path: slice(end - size, end)
        for path, size, end in zip(leaves, sizes, np.cumsum(sizes), strict=True)
    }
    pieces, wholes = {}, set()
    for path, example in by_path(like).items():
        if not path.startswith(".update_state"):
            continue
        for leaf in filter(path.endswith, leaves):
            whole = path.removesuffix(leaf)
            if whole in saved:
                wholes.add(whole)
                pieces[path] = _piece(saved[whole], cuts[leaf], sum(sizes), example)
            elif ".inner_state" in path and path not in saved:
                # A mask kept this rule from the whole vector, so it has yet to start.
                pieces.setdefault(path, example)
    return {path: array for path, array in saved.items() if path not in wholes} | pieces


def _piece(whole: np.ndarray, cut: slice, size: int, example: np.ndarray) -> np.ndarray:
    """What has no axis of variables, such as a norm, is the same for every leaf."""
    piece = whole[..., cut] if whole.shape[-1:] == (size,) else whole
    return piece.reshape(example.shape) if piece.size == example.size else piece
