"""Rules for a batch of values that every loop shares. They take NumPy and JAX arrays alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.trees import is_traced


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array, else NumPy, which keeps float64."""
    return jnp if isinstance(array, jax.Array) else np


def as_array(numbers: Any) -> Any:
    """What is not JAX's becomes NumPy's float64."""
    if is_traced(numbers):
        return jnp.asarray(numbers)
    return numbers if isinstance(numbers, jax.Array) else np.asarray(numbers, np.float64)


def read_values(values: Any, shape: tuple[int, ...]) -> Any:
    """What `tell` was given, as an array of that shape."""
    values = as_array(values)
    if values.shape != shape:
        what = "one number" if len(shape) == 1 else f"a row of {shape[1]} numbers"
        raise InputError(
            f"tell got values of shape {values.shape}. Give {what} for each of the "
            f"{shape[0]} points."
        )
    return values


def worst_for_nonfinite(values: Any) -> Any:
    """Counts NaN and infinity as the worst finite value of the batch, or as 0 if there is none."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    worst = xp.where(finite, values, -xp.inf).max()
    return xp.where(finite, values, xp.where(finite.any(), worst, 0))


def keep_best(best: Any, least: Any, rows: Any, ranks: Any) -> tuple[Any, Any]:
    """Returns the row of the pytree `rows` with the least finite rank, and that rank.

    If no rank is below `least`, it returns `best` and `least`.
    """
    xp = namespace(ranks)
    ranks = xp.where(xp.isfinite(ranks), ranks, xp.inf)
    row = ranks.argmin()
    is_better = ranks[row] < least
    best = jax.tree.map(lambda new, old: xp.where(is_better, new[row], old), rows, best)
    return best, xp.minimum(ranks[row], least)
