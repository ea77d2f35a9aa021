"""The step sizes of a search whose user gives none."""

import warnings

import jax
import numpy as np

from zo_l2l_jax.core.trees import PyTree

_HUGE = 1e7  # Bounds this many times as wide as x0 is large, or as 1, stand for none.
_MIXED = 1e5  # One step size does not suit variables whose sizes differ by this factor.


def default_step_sizes(start: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    """A quarter of the way between each variable's bounds, or 1 where they give no scale."""
    steps = jax.tree.map(_quarter, start, lower, upper)
    _warn_of_mixed_sizes(start, steps)
    return jax.tree.map(lambda leaf: np.nan_to_num(leaf, nan=1.0), steps)


def _quarter(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A quarter of the way between the bounds, or NaN where they give no scale."""
    quarter = np.float64(upper) / 4 - np.float64(lower) / 4
    is_meant = quarter / _HUGE < np.maximum(np.abs(np.float64(start)), 1)
    return np.where((quarter > 0) & is_meant, quarter, np.nan)


def _warn_of_mixed_sizes(start: PyTree, unit: PyTree) -> None:
    """A tiny entry of x0 may be its variable's size, or stand for 0. Only the user knows."""
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(unit), strict=True)
    sizes = np.concatenate([np.abs(np.float64(x[np.isnan(u) & (x != 0)])) for x, u in pairs])
    if sizes.size < 2:
        return
    # Among many random weights, a few are always near 0.
    small = np.quantile(sizes, 0.02, method="lower")
    if sizes.max() / _MIXED > small:
        warnings.warn(
            f"The variables of x0 range in size from {small:.0e} to {sizes.max():.0e}, but all "
            "start with steps of 1. Give step_size, the distance that you expect each to move, "
            "such as step_size=abs(x0).",
            stacklevel=6,
        )
