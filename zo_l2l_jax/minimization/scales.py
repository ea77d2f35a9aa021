"""The step sizes of a search whose user gives none, for an optimizer that cannot find its own."""

import jax
import numpy as np

from zo_l2l_jax.core.bounds import usual_steps
from zo_l2l_jax.core.trees import PyTree

_MIXED = 1e5  # Sizes that differ by this factor are not draws from one distribution.
_TOLERATED = 1e3  # A search soon corrects a first step that is off by less than this factor.


def default_step_sizes(start: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    """The usual step of each variable, unless its start is of quite another size."""
    return jax.tree.map(_steps, start, lower, upper)


def _steps(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    usual, is_boxed = usual_steps(*(np.asarray(x, np.float64) for x in (start, lower, upper)))
    sizes = np.abs(np.asarray(start, np.float64))
    if not sizes.any():
        return usual
    # Among many random weights a few are always near 0, and they are as free as the others.
    small, typical = np.quantile(sizes[sizes > 0], [0.02, 0.5], method="lower")
    if sizes.max() / _MIXED < small:
        sizes = np.full_like(sizes, typical)
    is_off = (sizes * _TOLERATED < usual) | (~is_boxed & (sizes / _TOLERATED > usual))
    return np.where(is_off & (sizes > 0), sizes, usual)
