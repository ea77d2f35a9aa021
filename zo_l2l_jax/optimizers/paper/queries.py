"""What the estimating optimizers share: the query points, the estimate and the checks."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp

from zo_l2l_jax.core.errors import InputError
from zo_l2l_jax.core.optimizer import Needs
from zo_l2l_jax.core.values import read_values, worst_for_nonfinite
from zo_l2l_jax.optimizers.paper.estimators import gaussian_estimate

NEEDS = Needs(values="differences")
# Small enough for a smooth function, and large enough to rise above float32's rounding.
DEFAULT_MU = 1e-4


def around(centre: jax.Array, directions: jax.Array, mu: Any) -> jax.Array:
    """The centre, then `centre + mu * u` for each direction. `mu` may differ by variable."""
    lengths = jnp.asarray(mu, centre.dtype).reshape(1, -1)
    return jnp.concatenate([centre[None], centre[None] + lengths * directions])


def estimate_from(values: Any, directions: jax.Array, mu: float) -> jax.Array:
    """From what `tell` was given. NumPy's values keep float64 until they are subtracted."""
    values = worst_for_nonfinite(read_values(values, (len(directions) + 1,)))
    return gaussian_estimate(values, directions, mu)


def check_settings(num_queries: int, mu: float) -> None:
    """Refuses settings that define no estimate. A traced `mu` cannot be checked."""
    if not isinstance(num_queries, numbers.Integral) or num_queries < 1:
        raise InputError(f"num_queries is {num_queries!r}. Give a whole number, at least 1.")
    if not isinstance(mu, jax.Array) and not mu > 0:
        raise InputError(f"mu is {mu!r}. Give a small positive number, such as 1e-4.")
