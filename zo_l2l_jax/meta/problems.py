"""The problems that a user gives to `meta_train`."""

from typing import Any

import jax
import numpy as np

from zo_l2l_jax.core.errors import InputError


def count_stacked(problems: Any) -> int:
    """How many problems a pytree of arrays holds along its leading axis."""
    lengths = {np.shape(leaf)[0] if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(problems)}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"The problems' arrays have leading axes of {sorted(lengths)}. "
            "Stack the problems, so that every array has one row for each."
        )
    return lengths.pop()
