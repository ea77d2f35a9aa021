"""Standard normal noise, which dominates a step on a cheap objective."""

import jax
from jax.typing import DTypeLike


def standard_normal(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Independent N(0, 1) draws."""
    # Without the barrier XLA draws them again inside each operation that reads them.
    return jax.lax.optimization_barrier(jax.random.normal(key, shape, dtype))
