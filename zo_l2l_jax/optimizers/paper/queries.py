"""What the estimating optimizers share: the start, the query points and the checks."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs, PyTree
from zo_l2l_jax.core.values import worst_for_nonfinite

NEEDS = Needs(values="differences")


def as_floats(x0: PyTree) -> PyTree:
    """Every leaf as a floating-point array."""

    def convert(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(dtype, jnp.floating) else float)

    return jax.tree.map(convert, x0)


def query_points(centre: PyTree, directions: jax.Array, mu: float) -> PyTree:
    """The centre, then `centre + mu * u` for each direction, as one batch."""
    flat, unravel = ravel_pytree(centre)
    return jax.vmap(unravel)(jnp.concatenate([flat[None], flat[None] + mu * directions]))


def check_settings(num_queries: int, mu: float) -> None:
    """Refuses settings that define no estimate. A traced `mu` cannot be checked."""
    if not isinstance(num_queries, numbers.Integral) or num_queries < 1:
        raise InputError(f"num_queries is {num_queries!r}. Give a whole number, at least 1.")
    if not isinstance(mu, jax.Array) and not mu > 0:
        raise InputError(f"mu is {mu!r}. Give a small positive number, such as 1e-4.")


def checked_values(values: Any, num_points: int) -> Any:
    """The values as a finite array. NumPy's stay NumPy's, so their differences keep float64."""
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    if values.shape != (num_points,):
        raise InputError(
            f"tell got values of shape {values.shape}. Give one for each point: ({num_points},)."
        )
    return worst_for_nonfinite(values)
